"""How the pages' files are served."""

import re

import pytest

from covnet.cli.field import SUSPECT_SURPRISE
from covnet.limits import FEW_ROUNDS


@pytest.mark.parametrize("path", ["/", "/docs", "/static/main.js", "/static/swagger-ui-bundle.js"])
def test_a_file_allows_only_the_services_own_scripts_and_is_not_sent_twice(http, path):
    reply = http.head(path)
    assert reply.status_code == 200
    assert "script-src 'self';" in reply.headers["content-security-policy"]
    assert http.get(path, headers={"If-None-Match": reply.headers["etag"]}).status_code == 304


@pytest.mark.parametrize("file", ["missing.js", "index.html", "..%2Fpages.py"])
def test_nothing_else_is_served(http, file):
    assert http.get(f"/static/{file}").status_code == 404


@pytest.mark.parametrize(
    ("file", "constant", "value"),
    [("format.js", "FEW_ROUNDS", FEW_ROUNDS), ("field.js", "SUSPECT_SURPRISE", SUSPECT_SURPRISE)],
)
def test_the_dashboard_has_the_same_thresholds_as_the_command(http, file, constant, value):
    assert re.findall(rf"const {constant} = (.*);", http.get(f"/static/{file}").text) == [str(value)]
