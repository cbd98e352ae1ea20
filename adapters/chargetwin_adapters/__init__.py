"""The built-in adapters: everything that touches the outside."""
