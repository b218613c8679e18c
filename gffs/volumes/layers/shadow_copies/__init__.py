"""Volume Shadow Copies, after libvshadow's "Volume Shadow Snapshot (VSS) format"."""
