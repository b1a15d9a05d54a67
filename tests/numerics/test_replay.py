from typing import NamedTuple

import pytest
import torch

from cfbeam._numerics.replay import Peak, accumulate


class Totals(NamedTuple):
    gain: torch.Tensor
    size: Peak


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("rows", [3, 700])  # the larger is added in pieces
def test_chunks_add_up_in_double_precision_and_stay_as_they_were(rows, dtype):
    chunks = torch.randn(3, rows, 500, dtype=dtype, generator=torch.Generator().manual_seed(0))
    before = chunks.clone()
    (total,) = accumulate([chunk.detach for chunk in chunks], lambda x: [Totals(x, Peak(x.abs()))])
    torch.testing.assert_close(total.gain, before.to(torch.complex128).sum(0), rtol=0, atol=1e-14)
    assert torch.equal(total.size.value, before.abs().amax(0).double())
    assert torch.equal(chunks, before)
