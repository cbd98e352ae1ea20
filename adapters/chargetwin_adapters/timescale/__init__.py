"""The store: the journal, projected into TimescaleDB or plain PostgreSQL."""
