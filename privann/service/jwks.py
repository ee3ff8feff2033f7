"""Tokens of an identity provider, checked against its published keys (a JWKS)."""

import ipaddress
import json
import logging
import math
import time
import urllib.request
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.parse import urlsplit

import jwt

from privann.service.errors import NotReadyError, TokenError
from privann.service.tokens import Caller, caller_of
from privann.support.errors import BadValueError, FileError, PrivannError
from privann.support.files import PathLike, reading

_ALGORITHMS = {("RSA", None): "RS256", ("EC", "P-256"): "ES256"}  # by a key's type and curve
_LEAST_RSA_BITS = 2048
_MAX_BYTES = 1 << 20
_FETCH_SECONDS = 5
_TRUSTED_SECONDS = 86400  # for so long, keys that cannot be read again are still used

_log = logging.getLogger("privann.service")


class KeySet:
    """A ``Verifier``. The algorithm comes from the key, never from the token.

    A URL is read again after a minute, or for an unknown key, but at most once in five seconds. A
    file is read again after a second. PyJWT's own client would fetch for every unknown key.
    """

    def __init__(self, source: PathLike, audience: str | None, issuer: str | None) -> None:
        if not audience or not issuer:
            raise BadValueError(
                "--jwks needs --audience and --issuer, or a token that the provider made for "
                "another app would do; give both"
            )
        self._source, self._claims = str(source), {"audience": audience, "issuer": issuer}
        self._remote = "://" in self._source
        self._least_gap, self._max_age = (5, 60) if self._remote else (1, 1)
        self._keys = self._read()
        self._read_at, self._tried_at = time.monotonic(), -math.inf
        self._thread = ThreadPoolExecutor(1, "privann-keys")
        self._reading: Future[None] | None = None

    def refresh_for(self, token: str) -> Future[None] | None:
        now, unknown = time.monotonic(), not self._keys_for(token)
        if self._reading is not None and not self._reading.done():
            return self._reading if unknown else None
        if now - self._tried_at < self._least_gap:
            return None
        if not unknown and now - self._read_at < self._max_age:
            return None
        self._tried_at = now
        self._reading = self._thread.submit(self._read_again)
        return self._reading

    def verify(self, token: str) -> Caller:
        if time.monotonic() - self._read_at > _TRUSTED_SECONDS:
            raise NotReadyError("the identity provider's keys cannot be read; try again later")
        refusal = TokenError("the token is not valid; no key of the identity provider signed it")
        for key in self._keys_for(token):
            try:
                return caller_of(token, key.key, key.algorithm_name, **self._claims)
            except TokenError as error:
                refusal = error
        raise refusal

    def _keys_for(self, token: str) -> list[jwt.PyJWK]:
        try:
            name = jwt.get_unverified_header(token).get("kid")
        except (jwt.PyJWTError, ValueError, RecursionError):
            return []
        if name is None and len(self._keys) == 1:
            return self._keys
        return [key for key in self._keys if key.key_id == name]

    def _read_again(self) -> None:
        try:
            self._keys = self._read(may_be_empty=True)
            self._read_at = time.monotonic()
        except PrivannError as error:
            _log.error("the keys that were read before stay in use: %s", error)

    def _read(self, may_be_empty: bool = False) -> list[jwt.PyJWK]:
        """A provider that has withdrawn all of its keys must lock everyone out."""
        if self._remote:
            content = _fetch(self._source)
        else:
            with reading(self._source) as file:
                content = file.read(_MAX_BYTES)
        try:
            keys = [key for fields in json.loads(content)["keys"] if (key := _usable(fields))]
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise BadValueError(
                '--jwks does not name a key set, which is JSON with a list "keys"; give the '
                '"jwks_uri" of the provider\'s /.well-known/openid-configuration'
            ) from None
        if not keys and not may_be_empty:
            raise BadValueError(
                f"the key set has no public key for RS256 (of {_LEAST_RSA_BITS} bits or more) or "
                f"ES256; have the provider sign with one, or share a secret by --token-key"
            )
        return keys


def _usable(fields: dict[str, Any]) -> jwt.PyJWK | None:
    algorithm = _ALGORITHMS.get((fields.get("kty", ""), fields.get("crv")))
    signs = fields.get("use", "sig") == "sig" and "verify" in fields.get("key_ops", ["verify"])
    if algorithm and signs and fields.get("alg", algorithm) == algorithm and "d" not in fields:
        with suppress(jwt.PyJWTError, ValueError, TypeError):
            key = jwt.PyJWK(fields, algorithm)
            if algorithm != "RS256" or key.key.key_size >= _LEAST_RSA_BITS:
                return key
    return None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any) -> None:
        return None


def _fetch(url: str) -> bytes:
    """No refusal quotes the URL, which may hold a secret."""
    try:
        parts = urlsplit(url)
        local = _is_loopback(parts.hostname or "")
        if parts.scheme != "https" and not (parts.scheme == "http" and local):
            raise FileError("its URL must start with https://, so that nobody can swap the keys")
        proxies = urllib.request.ProxyHandler({} if local else None)
        with urllib.request.build_opener(_NoRedirects, proxies).open(
            url, timeout=_FETCH_SECONDS
        ) as answer:
            return bytes(answer.read(_MAX_BYTES))
    except (OSError, ValueError, HTTPException) as error:
        cause = getattr(error, "reason", error) if isinstance(error, OSError) else "a bad answer"
        raise FileError(f"cannot fetch the key set ({cause}); check --jwks") from None


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
