"""The binary's exit codes, as exceptions."""


class AlluviumError(Exception):
    """The work failed. Trying again may help, unless this is one of the subclasses."""


class UsageError(AlluviumError):
    """Exit code 2: the call or the config is wrong, or a plugin does not load."""


class BlockedError(AlluviumError):
    """Exit code 3: a schema break, an expectation or a constraint stopped the rows."""


def from_exit(code: int, text: str) -> AlluviumError:
    """`text` is what the binary wrote to standard error."""
    text = text.strip()
    if code < 0:
        text = f"alluvium was ended by signal {-code}\n{text}".strip()
    return {2: UsageError, 3: BlockedError}.get(code, AlluviumError)(text)
