"""Tokens: what a JWT must say, and those under HS256 that a service signs with its own key."""

import secrets
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self

import jwt

from privann.service.errors import TokenError
from privann.service.stores.folder import KEY
from privann.sets.ids import UserId, canonical_id
from privann.support import checks
from privann.support.errors import BadValueError, MissingFileError, PrivannError
from privann.support.files import reading, replacing

if TYPE_CHECKING:
    from jwt.types import Options

DEFAULT_LIFETIME = 3600

_ALGORITHM = "HS256"
_KEY_BYTES = 32
_MAX_LIFETIME = 10 * 366 * 86400
_LEAST_MILLISECONDS = 10**12  # the year 2001; as seconds it would be the year 33,658
_CHECKS: "Options" = {
    "require": ["sub", "exp"],
    "verify_sub": False,  # it may be a number
    "verify_jti": False,  # so may this, which is not used
    "verify_iat": False,  # an issuer's clock may be a little ahead of ours
}


@dataclass(frozen=True)
class Caller:
    """Whom a token speaks for. The subject alone never makes an admin, whatever it spells."""

    subject: int | str
    admin: bool


class Verifier(Protocol):
    """Whatever tells a token's caller: a ``Signer``, or an identity provider's ``KeySet``."""

    def refresh_for(self, token: str) -> Future[None] | None:
        """What to wait for before ``verify``, if the keys have to be read again."""

    def verify(self, token: str) -> Caller:
        """Raises ``TokenError``."""


@dataclass(frozen=True)
class Signer:
    """Issues and verifies tokens. The key is the text of its file, without white space round it."""

    key: bytes = field(repr=False)

    @classmethod
    def load(cls, folder: Path) -> Self:
        if folder.is_file() or not _has_key(folder):
            raise MissingFileError(
                f"there is no key in {folder}; check the path, or start `privann serve` with this "
                f"folder once, which writes the key"
            )
        return cls.from_file(folder / KEY)

    @classmethod
    def from_file(cls, path: Path) -> Self:
        remedy = f"write a new one with `openssl rand -hex 32 > {path}`"
        if not path.exists():
            raise MissingFileError(f"there is no key at {path}; check the path, or {remedy}")
        with reading(path) as file:
            key = file.read().strip()
        if key.startswith((b"-----BEGIN", b"ssh-", b"{")):
            raise BadValueError(
                f"{path} holds a key of a pair, not a shared secret; give public keys as --jwks"
            )
        if len(key) < _KEY_BYTES:
            raise BadValueError(
                f"the key in {path} has {len(key)} bytes, fewer than the {_KEY_BYTES} that are "
                f"safe; {remedy}"
            )
        return cls(key)

    @classmethod
    def load_or_create(cls, folder: Path) -> Self:
        """The caller holds the folder's lock."""
        if not _has_key(folder):
            with replacing(folder / KEY) as file:
                file.write(secrets.token_hex(_KEY_BYTES).encode())
        return cls.load(folder)

    def issue(self, user: UserId | None, admin: bool, expires_in: int) -> str:
        if admin == (user is not None):
            raise BadValueError("a token is for one user or for an admin; give --id or --admin")
        expiry = int(time.time()) + checks.integer("expires_in", expires_in, 1, _MAX_LIFETIME)
        claims = {"sub": "admin", "admin": True} if admin else {"sub": str(canonical_id(user))}
        return jwt.encode({**claims, "exp": expiry}, self.key, _ALGORITHM)

    def refresh_for(self, token: str) -> None:
        return None

    def verify(self, token: str) -> Caller:
        return caller_of(token, self.key, _ALGORITHM)


def caller_of(
    token: str, key: Any, algorithm: str, audience: str | None = None, issuer: str | None = None
) -> Caller:
    """Check a token against one key. No refusal quotes the token, as PyJWT's own messages may."""
    try:
        claims = jwt.decode(token, key, [algorithm], _CHECKS, audience=audience, issuer=issuer)
        caller = Caller(canonical_id(claims["sub"]), admin=claims.get("admin") is True)
        expiry = int(claims["exp"])
    except jwt.ExpiredSignatureError:
        raise TokenError("the token has expired; get a new one") from None
    except jwt.ImmatureSignatureError:
        raise TokenError(
            'the token is not valid yet; check the clock of its issuer, or leave out "nbf"'
        ) from None
    except jwt.InvalidAudienceError:
        remedy = "get one for this service" if audience else 'issue one without "aud"'
        raise TokenError(f"the token is for another audience; {remedy}") from None
    except jwt.InvalidIssuerError:
        raise TokenError("the token has another issuer; sign in with this app's provider") from None
    except (jwt.PyJWTError, PrivannError, ValueError, TypeError, OverflowError, RecursionError):
        signer, more = ("the provider", ', "aud", "iss"') if issuer else ("this service", "")
        raise TokenError(
            f"the token is not valid; it must be a JWT signed with {signer}'s key by {algorithm}, "
            f'with an id as "sub"{more} and an expiry as "exp"'
        ) from None
    if expiry >= _LEAST_MILLISECONDS:
        raise TokenError(
            'the token would never expire; give "exp" in seconds since 1970, not milliseconds'
        )
    return caller


def _has_key(folder: Path) -> bool:
    try:
        return (folder / KEY).stat().st_size > 0
    except FileNotFoundError:
        return False
