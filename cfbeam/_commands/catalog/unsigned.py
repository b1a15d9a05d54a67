"""The downlink searches as labels need them. Powers hold no signs, so the searches must do without."""

from cfbeam._commands.catalog.specs import Spec

_WITHOUT_ARGUMENTS = {name: f"{name}(signed=False)" for name in ("max-min", "sum-se")}


def unsigned(policy: str) -> str:
    """The name of a policy's unsigned form. `max-ee` keeps its arguments, and `signed` if that is one of them."""
    if not _is_max_ee(policy):
        return _WITHOUT_ARGUMENTS.get(policy, policy)
    if "signed" in Spec.parse(policy).keywords:
        return policy
    arguments = policy.partition("(")[2].removesuffix(")").strip(" ,")
    return f"max-ee({arguments},signed=False)" if arguments else "max-ee(signed=False)"


def is_unsigned(policy: str) -> bool:
    """Whether `unsigned` gives such a name."""
    if _is_max_ee(policy):
        return Spec.parse(policy).keywords.get("signed") is False
    return policy in _WITHOUT_ARGUMENTS.values()


def _is_max_ee(policy: str) -> bool:
    return policy.partition("(")[0].strip().lower() == "max-ee"
