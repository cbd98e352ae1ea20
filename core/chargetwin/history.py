"""What `context.history` gives a plugin, and what a reader or a generator of histories needs."""

from ._core.history.means import series_means
from ._core.history.sources import (
    SESSION_COLUMNS,
    DailySource,
    FrameSource,
    HistoryRequest,
    Source,
    session_frame,
)
from ._core.history.view import History

__all__ = [
    "SESSION_COLUMNS",
    "DailySource",
    "FrameSource",
    "History",
    "HistoryRequest",
    "Source",
    "series_means",
    "session_frame",
]
