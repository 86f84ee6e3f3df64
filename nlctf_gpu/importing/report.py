"""What an import tells its user."""

import warnings

from ..errors import InputWarning


class Report(dict[str, str]):
    """Lines by topic, which are printed and stored in the scan."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def unsaid(self) -> list[tuple[str, str]]:
        """The lines that were not warnings."""
        return [(topic, line) for topic, line in self.items() if topic not in self._warned]

    def warn(self, topic: str, message: str) -> None:
        """A line that is also a warning, though only once: every row may find the same."""
        if topic not in self._warned:
            self._warned.add(topic)
            self[topic] = message
            warnings.warn(message, InputWarning, stacklevel=3)
