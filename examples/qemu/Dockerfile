FROM node:24-bookworm-slim
RUN apt-get update \
  && apt-get install -y --no-install-recommends qemu-system-x86 \
  && rm -rf /var/lib/apt/lists/*
