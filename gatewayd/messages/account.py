"""Names the account that lacks a right. Whoever reads the daemon's messages is mostly another user, such as root."""

import functools
import os
import pwd


@functools.cache
def own_user() -> str:
    """Returns a phrase such as "the user gatewayd"."""
    uid = os.geteuid()
    try:
        return f"the user {pwd.getpwuid(uid).pw_name}"
    except KeyError:
        return f"the user with id {uid}"
