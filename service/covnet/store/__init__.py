"""Everything that knows Redis: keys, the wire format, snapshots, leases, the embedded server."""
