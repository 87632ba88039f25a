"""Reading a PostgreSQL URL. Nothing raised here repeats any of it, since any part may be a misplaced password."""

import re

import sqlalchemy as sa

_PARTS = re.compile(
    r"(?P<start>[\w+]+://(?:[^:/]*(?::[^@]*)?@)?)(?P<hosts>[^/?]*)(?P<name>[^?]*)(?P<query>.*)", re.DOTALL
)
_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:]*))(?::(?P<port>\d{0,5}))?", re.ASCII)
_FORM = "is not of the form postgresql://user:password@host:port,host:port/name. In a password, write @ as %40."


def _has_stray_at(parts: re.Match[str]) -> bool:
    """What follows an @ in a password would be taken for a host or a name, and those are logged."""
    # In host:port/name?password=a@b, all from the port to the @ would be taken for the password.
    ends_in_query = re.search(r"\?[a-z_]+=", parts["start"])
    names = "".join(pair.partition("=")[0] for pair in parts["query"].split("&"))
    return bool(ends_in_query) or "@" in parts["hosts"] + parts["name"] + (names if parts["name"] else parts["query"])


def read_postgres_url(text: str) -> sa.URL:
    """As SQLAlchemy does, but with libpq's list of hosts too."""
    parts = _PARTS.fullmatch(text)
    hosts = [_HOST.fullmatch(host) for host in parts["hosts"].split(",")] if parts else []
    if not parts or not all(hosts) or _has_stray_at(parts):
        raise ValueError(_FORM)
    try:
        url = sa.make_url(text if len(hosts) == 1 else parts["start"] + parts["name"] + parts["query"])
    except (ValueError, sa.exc.ArgumentError):
        raise ValueError(_FORM) from None
    if len(hosts) > 1:
        names = ",".join(host["bracketed"] or host["plain"] for host in hosts if host)
        url = url.update_query_dict({"host": names, "port": ",".join(host["port"] or "" for host in hosts if host)})
    return url.set(drivername="postgresql+psycopg")
