ARG BASE=python:3.11-slim
FROM $BASE AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY service service
COPY clients clients
RUN python -m venv /opt/thinkwatt && /opt/thinkwatt/bin/pip install --no-cache-dir .

FROM $BASE
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp thinkwatt \
    && install -d -o thinkwatt -g thinkwatt /var/lib/thinkwatt
COPY --from=build /opt/thinkwatt /opt/thinkwatt
ENV PATH=/opt/thinkwatt/bin:$PATH \
    THINKWATT_HOST=0.0.0.0 \
    THINKWATT_PORT=8000 \
    THINKWATT_STATE=/var/lib/thinkwatt
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/thinkwatt
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client, os, sys; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['THINKWATT_PORT']), timeout=4); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["thinkwatt"]
CMD ["serve"]
