"""The reader that the site file's `file` histories go through."""

from chargetwin import check_table
from chargetwin.history import FrameSource, HistoryRequest

from .options import FileOptions
from .series import read_series
from .sessions import read_sessions
from .sheet import read_sheet


def read_history(request: HistoryRequest) -> FrameSource:
    key = f"histories.{request.name}.options"
    sheet = read_sheet(
        request, check_table(FileOptions, request.spec.options, file=request.site_label, key=key)
    )
    return read_sessions(sheet) if request.kind == "sessions" else read_series(sheet)
