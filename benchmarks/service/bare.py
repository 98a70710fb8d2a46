"""The peer for HTTP rows: FastAPI routes that do nothing else, on the same server as covnet's."""

import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI, Request, Response
from pydantic import BaseModel

app = FastAPI()


class PeerReading(BaseModel):
    sensor: str
    round: int
    value: float
    p: float


class PeerBody(BaseModel):
    readings: list[PeerReading]


@app.post("/v1/networks/{name}/observations", status_code=202)
async def observe(name: str, body: PeerBody) -> dict[str, int]:
    return {"accepted": len(body.readings), "plan_version": 0}


@app.put("/bytes")
async def keep(request: Request) -> None:
    app.state.kept = await request.body()


@app.get("/bytes")
async def serve() -> Response:
    return Response(app.state.kept, media_type="application/json")


@contextmanager
def bare_server() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = [sys.executable, "-m", __name__, str(listener.fileno())]
        with subprocess.Popen(command, pass_fds=[listener.fileno()]) as process:
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                process.terminate()


if __name__ == "__main__":
    config = uvicorn.Config(app, log_level="error", access_log=False, proxy_headers=False)
    uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
