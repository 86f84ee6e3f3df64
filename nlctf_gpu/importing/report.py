"""What an import tells its user."""

import warnings

from ..errors import InputWarning


class Report(dict[str, str]):
    """Lines by topic, which are printed and stored in the scan."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def warn(self, topic: str, message: str) -> None:
        """A line that is also a warning, though only once: every row may find the same."""
        if topic not in self._warned:
            self._warned.add(topic)
            self[topic] = message
            warnings.warn(message, InputWarning, stacklevel=3)
