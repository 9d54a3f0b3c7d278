"""SQL for random values. Each is a hash of the seed, a salt, and the row's `n` and `revision`."""

SEED = 1


def number(salt: str, below: int) -> str:
    return f"(hash(hash(n, {SEED}, revision, '{salt}')) % {below})::BIGINT"


def choice(salt: str, words: str) -> str:
    return f"{words.split()}[1 + {number(salt, len(words.split()))}]"
