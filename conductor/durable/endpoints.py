"""One POST to a tool or its reconciler."""

import re
import ssl
from functools import cache
from urllib.parse import quote

from conductor.durable.calls import OutcomeUnknown, ToolFailed, TurnedAway
from conductor.durable.headers import Headers

KEY_HEADER = "Idempotency-Key"
_TOO_MANY_REQUESTS = 429


def as_header(text: str) -> str:
    return quote(text, safe=":/@+=", errors="backslashreplace")


def post(url: str, body: bytes, own: dict[str, str], headers: Headers, timeout: float) -> str:
    import httpx

    sent = httpx.Headers({"Content-Type": "application/json", **own})
    sent.update(headers.values)
    try:
        # No redirect is followed: it would turn the POST into a GET, or take the headers elsewhere.
        with httpx.Client(verify=_system_trust(), timeout=timeout) as client:
            response = client.post(url, content=body, headers=sent)
    except (
        *(httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError, httpx.InvalidURL),
        *(httpx.UnsupportedProtocol, ValueError, ImportError),  # the last two: a proxy's settings
    ) as error:
        place = re.sub(r"(?<=//)[^/]*@|\?.*", "", url)
        raise TurnedAway(headers.hide(f"Could not reach {place}: {error}")) from None
    except httpx.TimeoutException:
        raise TimeoutError from None
    except (httpx.HTTPError, OSError) as error:
        reason = headers.hide(f"The connection broke before the answer came: {error}")
        raise OutcomeUnknown(reason) from None
    text = response.content.decode(errors="replace")
    if response.is_success:
        return text
    raise refusal(response.status_code, headers.hide(text)[:2000])


def refusal(status: int, text: str) -> Exception:
    message = f"HTTP {status}: {text}" if text.strip() else f"HTTP {status}"
    return (
        TurnedAway(message) if status == _TOO_MANY_REQUESTS else ToolFailed(message, status=status)
    )


@cache
def _system_trust() -> ssl.SSLContext:
    """httpx's own list of authorities lacks those that a company has installed."""
    return ssl.create_default_context()
