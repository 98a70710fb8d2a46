"""Turning the bytes that senders deliver into checked readings."""
