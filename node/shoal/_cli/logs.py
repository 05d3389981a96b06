"""A node's log, on stderr: for people, or one JSON object a line."""

import json
import logging
from datetime import UTC, datetime

from shoal._cli.output import printable
from shoal._settings import Settings


def start_logging(settings: Settings) -> None:
    _log_to_stderr(_Json() if settings.log_format == "json" else _Text(), settings.log_level)


def start_command_logging(debug: bool) -> None:
    """A node that a command starts logs only warnings and errors."""
    _log_to_stderr(_Text() if debug else _CommandText(), "debug" if debug else "warning")


def _log_to_stderr(formatter: logging.Formatter, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("shoal").setLevel(level.upper())


class _CommandText(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"shoal: {printable(record.message)}"


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        time = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
        return f"{time} {record.levelname.lower():7} {printable(record.message)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)
