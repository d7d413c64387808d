"""Says why a connection to Redis failed, in words that help an operator."""

import ssl

import trio

AUTHORITY_COMMAND = (
    "openssl req -x509 -new -key redis-ca.key -subj /CN=redis-ca -days 3650 "
    "-addext keyUsage=critical,keyCertSign,cRLSign -out redis-ca.crt"
)
# OpenSSL's codes for what only its strict checks refuse, from X509_V_ERR_PATHLEN_INVALID_FOR_NON_CA
# to X509_V_ERR_EC_KEY_EXPLICIT_PARAMS.
_STRICT_CODES = range(80, 95)
_AUTHORITY_LACKS_KEY_USAGE = 92
_STRICT = "From 3.13 on, Python checks certificates strictly, as `openssl verify -x509_strict` does"
_CLOSED = "the connection was closed"


def explain(error: BaseException, password: str | None) -> str:
    # A server may quote the command that it refuses, and may cut the password short as it does.
    causes = (cause.partition(", with args beginning")[0] for cause in _causes(error))
    text = "; ".join(sorted(set(causes))) or _CLOSED
    return text.replace(password, "***") if password else text


def _causes(error: BaseException) -> list[str]:
    """The innermost errors that have something to say. Those around them only wrap them."""
    if isinstance(error, BaseExceptionGroup):
        causes = [cause for each in error.exceptions for cause in _causes(each)]
        return [cause for cause in causes if cause != _CLOSED] or causes
    if isinstance(error, trio.TooSlowError):
        return ["no answer in time"]
    if isinstance(error, ssl.SSLCertVerificationError):
        return [f"certificate verify failed: {error.verify_message}{_advice(error.verify_code)}"]
    inner = error.__cause__
    wraps = isinstance(inner, Exception) and not isinstance(error, ssl.SSLError)
    if inner and wraps and (causes := _causes(inner)):
        return causes
    return [str(error)] if str(error) else []


def _advice(code: int) -> str:
    if code == _AUTHORITY_LACKS_KEY_USAGE:
        return (
            f". {_STRICT}, and a plain `openssl req -x509` leaves that extension out. Make the "
            f"authority's certificate again, with its present key and subject: {AUTHORITY_COMMAND}"
        )
    if code in _STRICT_CODES:
        return f". {_STRICT}. Issue the certificate again so that it passes that command."
    return ""
