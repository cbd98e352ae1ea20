"""Registers the built-in readers, as any package does."""

from chargetwin import hookimpl


@hookimpl
def chargetwin_readers() -> dict[str, str]:
    suffixes = (".csv", ".tsv", ".txt", ".parquet", ".xlsx")
    return dict.fromkeys(suffixes, "chargetwin_adapters.files.reader:read_history")
