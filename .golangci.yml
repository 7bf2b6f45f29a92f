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
    - lll
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    # Imports run one way: root → front → ops → stores → rules, and root → exchange → node → stores.
    depguard:
      rules:
        caddy:
          files: ["**/internal/**", "!**/internal/caddyconf/**"]
          deny:
            - pkg: github.com/caddyserver
              desc: only the root and caddyconf know Caddy, so that the rest builds and is tested without it
            - pkg: github.com/caddy-tollgate/tollgate$
              desc: the root puts the internal packages together, and would bring Caddy in
            - pkg: github.com/caddy-tollgate/tollgate/internal/caddyconf
              desc: it would bring Caddy in
        # Tests are free of the rules below: the test of a rule may open a store.
        front:
          files: ["**/internal/front/**", "!$test"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/exchange
              desc: the ways in call operations, and take no part in a request to the upstream
            - pkg: github.com/caddy-tollgate/tollgate/internal/node
              desc: the root hands the ways in what they need of a node
        pages:
          files: ["**/internal/front/pages/**", "!$test"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/store
              desc: a page reaches a store only through an operation, which checks who may
        ops:
          files: ["**/internal/ops/**", "!$test"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/front
              desc: an operation is the same whichever way in calls it
            - pkg: github.com/caddy-tollgate/tollgate/internal/exchange
              desc: an operation takes no part in a request to the upstream
            - pkg: github.com/caddy-tollgate/tollgate/internal/node
              desc: the root hands the operations what they need of a node
        exchange-and-node:
          files: ["**/internal/exchange/**", "**/internal/node/**", "!$test"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/front
              desc: a request's course does not depend on how operators and customers come in
            - pkg: github.com/caddy-tollgate/tollgate/internal/ops
              desc: a request's course makes no admin change
            - pkg: github.com/caddy-tollgate/tollgate/internal/store/embedded
              desc: a request takes the same course on every store, and the root chooses the store
            - pkg: github.com/caddy-tollgate/tollgate/internal/store/redis
              desc: a request takes the same course on every store, and the root chooses the store
        node:
          files: ["**/internal/node/**", "!$test"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/exchange
              desc: a node outlives the requests that use it, and knows none of them
        stores:
          files: ["**/internal/store/**", "!$test"]
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/front
              desc: a store knows none of its users
            - pkg: github.com/caddy-tollgate/tollgate/internal/ops
              desc: a store knows none of its users
            - pkg: github.com/caddy-tollgate/tollgate/internal/exchange
              desc: a store knows none of its users
            - pkg: github.com/caddy-tollgate/tollgate/internal/node
              desc: a node opens a store, and the store does not know it
        # A new package is taken for a rule until it is named here.
        rules:
          files:
            - "**/internal/**"
            - "!**/internal/caddyconf/**"
            - "!**/internal/front/**"
            - "!**/internal/ops/**"
            - "!**/internal/exchange/**"
            - "!**/internal/node/**"
            - "!**/internal/store/**"
            - "!$test"
          deny:
            - pkg: github.com/caddy-tollgate/tollgate/internal/store
              desc: a rule declares the few methods that it needs, and the stores implement them
            - pkg: github.com/caddy-tollgate/tollgate/internal/front
              desc: a rule knows none of its callers
            - pkg: github.com/caddy-tollgate/tollgate/internal/ops
              desc: a rule knows none of its callers
            - pkg: github.com/caddy-tollgate/tollgate/internal/exchange
              desc: a rule knows none of its callers
            - pkg: github.com/caddy-tollgate/tollgate/internal/node
              desc: a rule knows none of its callers
    funlen:
      lines: 60
      statements: 45
    gocyclo:
      min-complexity: 18
    lll:
      line-length: 120
      tab-width: 4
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
