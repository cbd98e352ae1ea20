# Build from the repository's root: docker build -f deploy/Dockerfile -t chargetwin .
FROM python:3.12-slim

WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY core core
COPY plugins plugins
COPY adapters adapters
COPY twins twins
RUN pip install --no-cache-dir -c constraints.txt '.[grafana]' \
    && useradd --system --create-home --home-dir /var/lib/chargetwin chargetwin \
    && install -d -o chargetwin /provisioning

USER chargetwin
WORKDIR /var/lib/chargetwin
ENTRYPOINT ["chargetwin"]
CMD ["--help"]
