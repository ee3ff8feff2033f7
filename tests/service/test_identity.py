"""Tokens from an identity provider, which a file or a server on loopback stands in for."""

import base64
import hmac
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from fastapi.testclient import TestClient

from privann import PrivannError
from privann.service import Service, create_app
from tests.service.population import SCHEME, eventually

KEYS = {
    "RS256": rsa.generate_private_key(65537, 2048),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
}
CLAIMS = {"sub": "ann", "aud": "app", "iss": "provider", "exp": int(time.time()) + 3600}
NAMES = {"audience": "app", "issuer": "provider", "prior": False}


def key_set(*algorithms):
    keys = (
        jwt.get_algorithm_by_name(a).to_jwk(KEYS[a].public_key(), True) | {"kid": a}
        for a in algorithms
    )
    return json.dumps({"keys": list(keys)})


def token(algorithm, kid=None, **changes):
    claims = {name: value for name, value in (CLAIMS | changes).items() if value is not None}
    return jwt.encode(claims, KEYS[algorithm], algorithm, {"kid": kid or algorithm})


def status_at(service):
    client = TestClient(create_app(service))
    return lambda text: (
        client.get("/v1/reports?id=ann", headers={"Authorization": f"Bearer {text}"}).status_code
    )


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "keys.json").write_text(key_set(*KEYS))
    return tmp_path / "keys.json"


@pytest.mark.parametrize("algorithm", KEYS)
def test_only_the_providers_tokens_for_this_app_count(algorithm, data, keys):
    public = KEYS[algorithm].public_key()
    pem = public.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    signed = jwt.encode(CLAIMS, "x" * 32, "HS256", {"kid": algorithm}).rpartition(".")[0]
    by_public_key = base64.urlsafe_b64encode(hmac.digest(pem, signed.encode(), "sha256"))
    wrong = [
        {"aud": "other"},
        {"aud": None},
        {"iss": "other"},
        {"iss": None},
        {"exp": 1},
        {"exp": None},
    ]
    refused = [token(algorithm, **change) for change in [*wrong, {"kid": "unknown"}]]
    refused += [f"{signed}.{by_public_key.decode().rstrip('=')}", jwt.encode(CLAIMS, None, "none")]
    with Service(SCHEME, data, jwks=keys, **NAMES) as service:
        status = status_at(service)
        assert (status(token(algorithm)), status(token(algorithm, sub="bob"))) == (200, 403)
        assert set(map(status, refused)) == {401}


def test_keys_rotate_without_a_restart(data, keys):
    keys.write_text(key_set("RS256"))
    with Service(SCHEME, data, jwks=keys, **NAMES) as service:
        status = status_at(service)
        keys.write_text(key_set("ES256"))
        eventually(lambda: (status(token("ES256")), status(token("RS256"))) == (200, 401))


def test_unknown_keys_do_not_each_cause_a_fetch(data):
    class Provider(BaseHTTPRequestHandler):
        def do_GET(self):
            fetches.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(key_set("ES256").encode())

    fetches = []
    with HTTPServer(("127.0.0.1", 0), Provider) as provider:
        threading.Thread(target=provider.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{provider.server_port}/keys"
        with Service(SCHEME, data, jwks=url, **NAMES) as service:
            status = status_at(service)
            assert {status(token("ES256", kid=str(n))) for n in range(40)} == {401}
            assert status(token("ES256")) == 200
        provider.shutdown()
    assert len(fetches) < 6


def test_a_start_needs_usable_keys_an_audience_and_an_issuer(data, keys):
    with pytest.raises(PrivannError, match="--audience and --issuer"):
        Service(SCHEME, data, jwks=keys, audience="app")
    keys.write_text('{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}')
    with pytest.raises(PrivannError, match="no public key"):
        Service(SCHEME, data, jwks=keys, **NAMES)
