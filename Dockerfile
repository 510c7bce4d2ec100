# Run `npm run build` first, on Linux with the image's architecture.
# The base needs Node 24 on its PATH, and glibc. It needs no shell.
ARG BASE_IMAGE=docker.io/library/node:24-bookworm-slim
FROM ${BASE_IMAGE}
COPY dist/ /opt/disklock/
