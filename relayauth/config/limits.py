"""The size limits on outside input."""

TOKEN_BYTES = 32 * 1024
BODY_BYTES = 4 * 1024 * 1024
FILE_BYTES = 10 * 1024 * 1024
NESTING = 64
ADDRESS_LENGTH = 8192
# These bound work that holds the interpreter's lock, and so makes every other caller wait.
BODY_VALUES = 110_000
BODY_KEYS = 40_000
BODY_LISTS = 20_000
FUNCTION_VALUES = 50_000
FUNCTION_OBJECTS = 10_000
"""The most values, and objects, in the arguments of a local function, where pydantic may make a
model or an error of each."""
READ_ITEMS = 10_000
READ_CHARACTERS = 512 * 1024
"""The most items in one list that a policy reads, and the most characters in all of the text that
policies read."""
NAMED_ENTITIES = 1000
ID_LENGTH = 1024
"""How many entities the arguments of one call may name, and the longest id that is looked up."""
JUDGED_VALUES = 100_000
"""The limit on a call's resources times the argument values that policies read, since Cedar gets
those values for each resource."""
LOADED_LEVELS = 32
LOADED_ENTITIES = 10_000
LOADED_VALUES = 200_000
"""The most that is loaded for one call, or one result. A level is one more step from an entity to
those that it names."""
HISTORY_DAYS = 90
HISTORY_ENTRIES = 1_000_000
HISTORY_MEMBERS = 1000
"""The most entries in the window of one count or sum, and the most members in one set, under one
key."""
HISTORY_KEYS = 100_000
"""The most keys of one history for one subject. Without `subject` in its `per`, the limit is for
one tenant."""
LOGGED_ROWS = 1000
"""How many rows of one result its audit line names."""
APPROVERS = 10
"""The most approvals that a request asks for."""
OPEN_REQUESTS = 10
TENANT_REQUESTS = 5000
"""The most requests for approval that one subject has waiting, and the most that one tenant has
unexpired."""
SHOWN_BYTES = 1024 * 1024
COMMENT_LENGTH = 1000
"""The largest size of the arguments of one request for approval as JSON, and the longest comment in
an answer."""
VISIT_LASTS = 900
"""The seconds for which a person stays signed in to our pages."""
EVALUATIONS = 1000
"""The most evaluations in one AuthZEN batch, and the most results on one page of a search."""
SUBJECT_TOKENS = 20
"""The most different tokens in one batch. More bad ones would use up the provider's Budget, and
keep new users out."""
CANDIDATES = 5000
"""How many candidates a search evaluates for one page."""
CANDIDATE_USERS = 500
"""How many users a subject search evaluates for one page. Each user's claims must be mapped too."""
LISTED_CANDIDATES = 10_000
"""How many candidates a search lists for one page, counting those that are passed over."""

MOST_DESCRIPTORS = 65_536
"""How many open files and sockets a process counts on, if the system would give more."""

_NOT_A_BRACKET = bytes(set(range(256)) - set(b"[]{}"))
_ONE_KIND = bytes.maketrans(b"{}", b"[]")


def nested_too_deep(text: bytes) -> bool:
    """Whether JSON text nests past the limit. Run before parsing, which would recurse."""
    if text.count(b"[") + text.count(b"{") <= NESTING:
        return False
    if b"\0" in text:
        return True  # UTF-16 or UTF-32: json.loads reads them, and the scan below would not
    brackets = b"".join(_split_at_quotes(text)[::2]).translate(_ONE_KIND, _NOT_A_BRACKET)
    for depth in range(NESTING):  # each round takes off the innermost pairs
        if b"[]" not in brackets:
            return depth + brackets.count(b"[") > NESTING
        brackets = brackets.replace(b"[]", b"")
    return b"[" in brackets


def too_many_values(text: bytes) -> str | None:
    """The limit that JSON text is over. Run before parsing, which takes time for each value."""
    if _limit_passed_by(text) is None:
        return None
    parts = _split_at_quotes(text, 2 * (BODY_VALUES + BODY_KEYS))
    return _limit_passed_by(b"".join(parts[::2]))


def _limit_passed_by(text: bytes) -> str | None:
    if max(text.count(b","), text.count(b"{")) > BODY_VALUES:
        return f"{BODY_VALUES:,} JSON values"
    if text.count(b":") > BODY_KEYS:
        return f"{BODY_KEYS:,} keys"
    return f"{BODY_LISTS:,} lists" if text.count(b"[") > BODY_LISTS else None


def _split_at_quotes(text: bytes, most: int = -1) -> list[bytes]:
    """Split JSON text at its quotes, so that every second part is the inside of a string."""
    return text.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', most)
