"""Devices, processes and folders. Internal."""
