"""Names the account that lacks a right. Whoever reads the daemon's messages is mostly another user, such as root."""

import functools
import os
import pwd


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


@functools.cache
def own_user() -> str:
    """Returns a phrase such as "the user gatewayd"."""
    return f"the user {user_name(os.geteuid())}"
