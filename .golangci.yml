version: "2"

run:
  build-tags: [nobadger, nomysql, nopgx, install, upgrade, screenshots]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - funlen
    - gocritic
    - gocyclo
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      rules:
        rules-and-stores:
          files: ["**/internal/**", "!**/internal/caddyconf/**"]
          deny:
            - pkg: github.com/caddyserver
              desc: only the top-level package and internal/caddyconf know Caddy
            - pkg: github.com/caddy-tollgate/tollgate/internal/caddyconf
              desc: it would bring Caddy in
        below-the-exchange:
          files: ["**/internal/**", "!**/internal/caddyconf/**", "!**/internal/exchange/**"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/exchange
              desc: imports run from the exchange to the stores and the rules
    funlen:
      lines: 60
      statements: 45
    gocyclo:
      min-complexity: 18
    misspell:
      ignore-rules: [misspelt]
  exclusions:
    presets: [std-error-handling]
    rules:
      # A table of cases is long but simple, and the rig closes the bodies that it reads.
      - path: (_test\.go|internal/testrig/)
        linters: [funlen, bodyclose, usestdlibvars]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/caddy-tollgate/tollgate]
