"""The bridge wire protocol, its host client, a device model and the C firmware."""
