"""Tokens from moto's Cognito. It emulates the service, so this shows nothing of AWS itself."""

import asyncio
import json
import os
import subprocess

import pytest
from ruamel.yaml import YAML

from tests.harness import RESOURCE, free_port, running, write_project
from tests.providers.programs import caller_of, fetched, outcome, telling_server

PASSWORD = "An example 1!"
# moto reads the region from a signature, and checks nothing else of it.
SIGNED = "AWS4-HMAC-SHA256 Credential=test/20260101/eu-west-1/cognito-idp/aws4_request, Signature=0"


@pytest.fixture(scope="module")
def url():
    port = free_port()
    command = [fetched("PROVIDERS_PYTHON"), "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    variables = {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true"}
    with running(command, port, env=variables, stderr=subprocess.DEVNULL):
        yield f"http://127.0.0.1:{port}"


class Pool:
    def __init__(self, url, http):
        self._url, self._http = url, http

    async def ask(self, action, **body):
        headers = {
            "X-Amz-Target": f"AWSCognitoIdentityProviderService.{action}",
            "Content-Type": "application/x-amz-json-1.1",
            "Authorization": SIGNED,
        }
        reply = await self._http.post(self._url, content=json.dumps(body), headers=headers)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    async def create(self):
        self.id = (await self.ask("CreateUserPool", PoolName="acme"))["UserPool"]["Id"]
        user = {"UserPoolId": self.id, "Username": "user-1"}
        created = (await self.ask("AdminCreateUser", **user))["User"]
        (self.subject,) = (one["Value"] for one in created["Attributes"] if one["Name"] == "sub")
        await self.ask("AdminSetUserPassword", Password=PASSWORD, Permanent=True, **user)
        await self.ask("CreateGroup", UserPoolId=self.id, GroupName="operators")
        await self.ask("AdminAddUserToGroup", GroupName="operators", **user)
        self.app = await self.new_client()
        self.tenant = {
            "provider": "cognito",
            "issuer": f"https://cognito-idp.eu-west-1.amazonaws.com/{self.id}",
            "audience": self.app,
        }
        # The issuer is AWS's own address, so it must not be asked.
        self.keys = {"jwks_uri": f"{self._url}/{self.id}/.well-known/jwks.json"}
        return self

    async def new_client(self):
        created = await self.ask("CreateUserPoolClient", UserPoolId=self.id, ClientName="app")
        return created["UserPoolClient"]["ClientId"]

    async def sign_in(self, client=None, flow="USER_PASSWORD_AUTH", **parameters):
        parameters = parameters or {"USERNAME": "user-1", "PASSWORD": PASSWORD}
        answer = await self.ask(
            "InitiateAuth", ClientId=client or self.app, AuthFlow=flow, AuthParameters=parameters
        )
        return answer["AuthenticationResult"]


@pytest.fixture
async def pool(url, http):
    return await Pool(url, http).create()


async def test_an_access_token_is_tied_to_the_app_client(site, pool, url):
    await site.start(telling_server(), tenant=pool.tenant | pool.keys)
    issued = await pool.sign_in()
    caller = await caller_of(site, issued["AccessToken"])
    assert (caller["subject"], caller["client"]) == (pool.subject, pool.app)
    assert (caller["groups"], caller["unknown"]) == (["operators"], [])
    again = await pool.sign_in(flow="REFRESH_TOKEN_AUTH", REFRESH_TOKEN=issued["RefreshToken"])
    other_app = await pool.sign_in(await pool.new_client())
    other_pool = await (await Pool(url, site.http).create()).sign_in()
    assert await outcome(site, again["AccessToken"]) == "accepted"
    assert await outcome(site, issued["IdToken"]) == "id_token"
    assert await outcome(site, issued["RefreshToken"]) == "malformed"
    assert await outcome(site, other_app["AccessToken"]) == "audience"
    assert await outcome(site, other_pool["AccessToken"]) == "issuer"


async def test_with_no_audience_in_the_config_an_unbound_token_is_refused(modern_site, pool):
    del pool.tenant["audience"]
    site = await modern_site.start(telling_server(), tenant=pool.tenant | pool.keys)
    assert await outcome(site, (await pool.sign_in())["AccessToken"]) == "audience"


async def test_whoami_suggests_the_recipe(tmp_path, pool, command):
    tenants = {"other": {"issuer": "https://other.example"}}
    config = write_project(tmp_path, {"resource": RESOURCE, "tenants": tenants})
    token = (await pool.sign_in())["AccessToken"]
    said = await asyncio.to_thread(command, "whoami", config, "--json", stdin=token)
    suggested = YAML(typ="safe").load(json.loads(said.out)["suggestion"])
    assert list(suggested["tenants"].values()) == [pool.tenant]
