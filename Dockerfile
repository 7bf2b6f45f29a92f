ARG CADDY_VERSION=2.11.9

FROM caddy:${CADDY_VERSION}-builder AS builder
# The image's Go may be older than go.mod asks for.
ENV GOTOOLCHAIN=auto
COPY . /src/tollgate
# WITH holds more flags for xcaddy.
ARG WITH
RUN xcaddy build --with github.com/caddy-tollgate/tollgate@v0.0.0=/src/tollgate ${WITH} --output /usr/bin/caddy

FROM caddy:${CADDY_VERSION}
COPY --from=builder /usr/bin/caddy /usr/bin/caddy
# The embedded store is in /data/caddy/tollgate.
VOLUME /data
