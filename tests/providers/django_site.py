"""django-oauth-toolkit on loopback.   Usage: django_site.py PORT FOLDER [oidc]

It runs in the providers' own environment. `/login?user=NAME` stands in for a sign-in page.
"""

import sys
from pathlib import Path
from wsgiref.simple_server import make_server

import django
from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import include, path

port, folder, is_oidc = int(sys.argv[1]), Path(sys.argv[2]), "oidc" in sys.argv[3:]
provider = {"SCOPES": {"mcp:access": "Connect", "files:write": "Write"}}
if is_oidc:
    provider["SCOPES"]["openid"] = "Sign in"
    provider |= {"OIDC_ENABLED": True, "OIDC_RSA_PRIVATE_KEY": (folder / "key.pem").read_text()}
settings.configure(
    SECRET_KEY="for these tests alone",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    INSTALLED_APPS=[
        *(f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions")),
        "oauth2_provider",
    ],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    OAUTH2_PROVIDER=provider,
)
django.setup()


def log_in(request):
    from django.contrib.auth import get_user_model, login

    login(request, get_user_model().objects.get_or_create(username=request.GET["user"])[0])
    return HttpResponse(str(request.user.pk))


def register(request):
    from oauth2_provider.models import Application

    fields = request.GET.dict() | ({"algorithm": "RS256"} if is_oidc else {})
    Application.objects.create(skip_authorization=True, **fields)
    return HttpResponse()


def routes():
    from oauth2_provider.urls import metadata_urlpatterns

    ours = [path("login", log_in), path("register", register)]
    return [*ours, path("o/", include("oauth2_provider.urls")), *metadata_urlpatterns]


urlpatterns = routes()
call_command("migrate", verbosity=0)
make_server("127.0.0.1", port, get_wsgi_application()).serve_forever()
