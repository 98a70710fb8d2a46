"""How the pages' files are served."""

import pytest


@pytest.mark.parametrize("path", ["/", "/docs", "/static/main.js", "/static/swagger-ui-bundle.js"])
def test_a_file_allows_only_the_services_own_scripts_and_is_not_sent_twice(http, path):
    reply = http.head(path)
    assert reply.status_code == 200
    assert "script-src 'self';" in reply.headers["content-security-policy"]
    assert http.get(path, headers={"If-None-Match": reply.headers["etag"]}).status_code == 304


@pytest.mark.parametrize("file", ["missing.js", "index.html", "..%2Fpages.py"])
def test_nothing_else_is_served(http, file):
    assert http.get(f"/static/{file}").status_code == 404
