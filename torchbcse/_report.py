"""The wording that commands share."""

import sys


def report(kind: str, message: object) -> None:
    print(f"torchbcse: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def counted(count: int, noun: str) -> str:
    """Such as "1 block" or "2 blocks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
