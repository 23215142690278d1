"""A Django site that keeps pages, sessions, rate limits and locks in one cache, and a crawl of it.

    django_site.py PORT MEBIBYTES TIMES

The crawl asks for TIMES what the cache holds. Prints what it found, as JSON.
It needs Django, django-ratelimit and pymemcache.
"""

import json
import random
import sys
from pydoc_data.topics import topics

import django
from django.conf import settings

PORT, MEBIBYTES, TIMES = map(int, sys.argv[1:])
PAGE_BYTES = 12_000
USERS = 100
DAY = 86_400

settings.configure(
    ALLOWED_HOSTS=["testserver"],
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
            "LOCATION": f"127.0.0.1:{PORT}",
            "OPTIONS": {"no_delay": True},
        }
    },
    LOGGING_CONFIG=None,
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for this test",
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
)
django.setup()

# These need the settings.
from django.core.cache import cache  # noqa: E402
from django.http import HttpResponse  # noqa: E402
from django.test import Client  # noqa: E402
from django.urls import path  # noqa: E402
from django.views.decorators.cache import cache_page  # noqa: E402
from django_ratelimit.decorators import ratelimit  # noqa: E402

rendered = []
# Each page is a stretch of Python's manual, which shrinks less than most HTML.
PROSE = "".join(topics.values()).encode()


@cache_page(DAY)
def article(_request, number):
    rendered.append(number)
    choice, size = random.Random(number), PAGE_BYTES // 2 + number * 7919 % PAGE_BYTES
    start = choice.randrange(len(PROSE) - size)
    return HttpResponse(PROSE[start : start + size])


# The window is so long that it does not end during a crawl.
@ratelimit(key="get:user", rate="3/3650d", block=False)
def log_in(request):
    if request.limited:
        return HttpResponse("locked out")
    if request.GET["password"] == "right":
        request.session["user"] = request.GET["user"]
    return HttpResponse("tried")


def account(request):
    return HttpResponse(request.session.get("user", ""))


def export(_request, number):
    return HttpResponse("started" if cache.add(f"lock:export:{number}", 1, DAY) else "running")


urlpatterns = [
    path("article/<int:number>", article),
    path("login", log_in),
    path("account", account),
    path("export/<int:number>", export),
]


def crawl(visitor, choice, requests):
    """A long tail of articles, eight times what the cache holds, and some that are asked for once."""
    articles = 8 * (MEBIBYTES << 20) // PAGE_BYTES
    for _ in range(requests):
        is_rare = choice.random() < 0.15
        number = articles + choice.getrandbits(40) if is_rare else int(articles ** (choice.random() ** 0.5))
        visitor.get(f"/article/{number}")


def main():
    visitor, choice = Client(), random.Random(1)
    requests = TIMES * (MEBIBYTES << 20) // PAGE_BYTES
    users = [Client() for _ in range(USERS)]
    for number, user in enumerate(users):
        user.get("/login", {"user": f"user{number}", "password": "right"})
        user.get("/account")
        for _ in range(4):
            visitor.get("/login", {"user": f"victim{number}", "password": "wrong"})
        visitor.get(f"/export/{number}")
        crawl(visitor, choice, requests // 4 // USERS)
    crawl(visitor, choice, requests * 3 // 4)

    guesses = ({"user": f"victim{number}", "password": "wrong"} for number in range(USERS))
    findings = {
        "logged_in": sum(bool(user.get("/account").content) for user in users),
        "locked_out": sum(visitor.get("/login", guess).content == b"locked out" for guess in guesses),
        "locks_held": sum(visitor.get(f"/export/{number}").content == b"running" for number in range(USERS)),
        "rendered": len(rendered),
        "different_pages": len(set(rendered)),
    }
    print(json.dumps(findings))


if __name__ == "__main__":
    main()
