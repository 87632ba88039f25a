# Build from the top of the checkout: docker build -f docker/Dockerfile -t mcpricer .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY pricing pricing
COPY service service
COPY examples examples
# The versions are bounded in pyproject.toml.
# hadolint ignore=DL3013
RUN python -m venv /opt/mcpricer && /opt/mcpricer/bin/pip install --no-cache-dir ".[postgres,dask]"

FROM python:3.11-slim-bookworm
RUN install -d -o 10001 -g 10001 /data
COPY --from=build /opt/mcpricer /opt/mcpricer
# Kernels are compiled on the first start, for the CPU that runs them, and kept in the volume.
ENV PATH=/opt/mcpricer/bin:$PATH \
    MCPRICER_HOST=0.0.0.0 \
    MCPRICER_DATA_DIR=/data \
    MCPRICER_CACHE_DIR=/data/kernels \
    HOME=/data \
    TMPDIR=/data
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import http.client, service.settings as s; c = http.client.HTTPConnection('127.0.0.1', s.Settings().port); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
CMD ["mcpricer", "serve"]
