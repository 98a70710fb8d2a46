"""Everything that knows Redis: keys, scripts, snapshots, leases, the embedded server."""
