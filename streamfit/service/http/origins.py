"""Who may change a daemon that has no token: a program on its machine, or its own page opened there."""

from ipaddress import ip_address

from aiohttp import web
from yarl import URL


def objection_to(request: web.BaseRequest) -> str | None:
    """Why the request does not count as local, or None if it does."""
    headers = request.headers
    if not _is_loopback(request.remote):
        return "it comes from another machine"
    if any(name in headers for name in ("Forwarded", "X-Forwarded-For", "X-Real-IP", "Via")):
        return "it comes through a proxy"
    # A site can point its own name at 127.0.0.1, and its page is then of the same origin as the daemon.
    try:
        host = URL(f"//{request.host}").host
    except ValueError:
        host = None
    if host != "localhost" and not _is_loopback(host):
        return "its Host is neither localhost nor a loopback address"
    own = f"{request.scheme}://{request.host}"
    site = headers.get("Sec-Fetch-Site", "none")
    if headers.get("Origin", own) != own or site not in ("same-origin", "none"):
        return "it comes from another site's page"
    return None


def _is_loopback(host: str | None) -> bool:
    try:
        address = ip_address(host or "")
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
