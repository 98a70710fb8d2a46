ARG PYTHON_IMAGE=python:3.11-slim

FROM ${PYTHON_IMAGE} AS build
# With 1, everything is installed from the wheels/ folder; see docs/compose.md.
ARG PIP_NO_INDEX=0
ENV PIP_FIND_LINKS=/source PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

# Dependencies first, so that a change to the code does not install them again.
# The brackets make wheels/ optional.
COPY pyproject.toml wheel[s] ./
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
    && python -m venv --without-pip /opt/covnet \
    && python -m pip --python /opt/covnet/bin/python install --no-compile --requirement requirements.txt \
    && find /opt/covnet -type d -name tests -prune -exec rm -r {} + \
    && cd /opt/covnet/lib/python*/site-packages \
    && python -m compileall -q .

COPY README.md ./
COPY service service
COPY sensors_sim sensors_sim
RUN python -m pip --python /opt/covnet/bin/python install --no-deps .

FROM ${PYTHON_IMAGE}
RUN useradd --uid 10001 --create-home covnet
COPY --from=build /opt/covnet /opt/covnet
ENV PATH=/opt/covnet/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/covnet
# A service asks itself. A node serves no port, so it asks the service that COVNET_URL names.
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import os, urllib.request as web; web.urlopen(os.getenv('COVNET_URL', 'http://127.0.0.1:8000') + '/readyz', timeout=5)"]
CMD ["covnet", "serve"]
