"""Channels that are known exactly."""

from cfbeam.channels.base import Channel


class SnapshotChannel(Channel):
    """h_mk = los_mk in every block, for setups whose `los` holds a snapshot and whose R is 0."""

    title = "Snapshots"
    is_known = True
