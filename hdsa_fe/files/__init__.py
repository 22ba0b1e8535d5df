"""Archives, tables, snapshots and settings: what reads or writes a user's files."""
