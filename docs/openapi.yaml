# Generated from internal/ops by "make openapi". Do not edit.
openapi: 3.0.3
info:
  title: Tollgate admin API
  version: '1'
  description: reference/admin-api.md says more of each route.
  license: {name: Apache-2.0}
servers:
  - {url: 'http://localhost:2019/tollgate', description: "Caddy's admin endpoint, which takes no credential"}
security:
  - {}
  - admin: []
paths:
  /accounts:
    get:
      operationId: listAccounts
      summary: Lists the stored accounts, or finds any
      parameters:
        - name: q
          in: query
          description: A part of an ID, a name or a Stripe customer. It also finds accounts that have no record.
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Account'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}:
    delete:
      operationId: eraseAccount
      summary: Erases an account, for good
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: force
          in: query
          description: Erase the account even if it has credits, debt, a subscription or open operations.
          schema: {type: boolean}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: getAccount
      summary: Shows an account
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Account'}
        default: {$ref: '#/components/responses/Refusal'}
    patch:
      operationId: updateAccount
      summary: Changes what is given of an account
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/AccountChange'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Account'}
        default: {$ref: '#/components/responses/Refusal'}
    put:
      operationId: putAccount
      summary: Creates or replaces an account
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/AccountChange'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Account'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/billing_portal:
    post:
      operationId: createBillingPortal
      summary: Makes a page in Stripe for an account's cards, invoices and subscription
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/BillingPortal'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/StripePage'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/checkout:
    post:
      operationId: createCheckout
      summary: Makes a page in Stripe on which an account can buy a plan or a pack
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Checkout'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/StripePage'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/credits:
    get:
      operationId: listCredits
      summary: Lists an account's grants, latest first
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Grants'}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: addCredits
      summary: Adds credits, once for each ID
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Grant'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Granted'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/invoices:
    get:
      operationId: listInvoices
      summary: Lists an account's invoices
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Invoice'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/invoices/{invoice}:
    put:
      operationId: putInvoice
      summary: Records an invoice
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: invoice
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/InvoiceChange'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Invoice'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/portal_link:
    post:
      operationId: createPortalLink
      summary: Makes a link that signs one person in to an account's portal
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewLink'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Link'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/reports/{report}:
    delete:
      operationId: dismissReport
      summary: Forgets a report of usage
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: report
          in: path
          required: true
          schema: {type: string}
        - name: amount
          in: query
          description: The amount as it was listed, since a report that has not been sent goes on growing.
          required: true
          schema: {type: integer, format: int64}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/reports/{report}/resend:
    post:
      operationId: resendReport
      summary: Sends a report of usage again
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: report
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Empty'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Report'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/responses:
    delete:
      operationId: dropResponses
      summary: Drops the bodies of an account's stored responses, and keeps their idempotency keys taken
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/ResponsesDropped'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/usage:
    get:
      operationId: getUsage
      summary: Shows usage, quota, credits and debt
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
        - name: from
          in: query
          description: 'The first day. Default: the first of the last day''s month.'
          schema: {type: string, format: date}
        - name: to
          in: query
          description: 'The last day. Default: today, in UTC.'
          schema: {type: string, format: date}
        - name: by
          in: query
          schema:
            type: string
            enum: [key, label]
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Usage'}
        default: {$ref: '#/components/responses/Refusal'}
  /audit:
    get:
      operationId: listAudit
      summary: Lists admin changes, latest first
      parameters:
        - name: account
          in: query
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/AuditEntry'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /blocks:
    get:
      operationId: listBlocks
      summary: Lists blocks
      parameters:
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Block'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: addBlocks
      summary: Adds a block, or many
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewBlock'}
      responses:
        "201":
          description: Success
          content:
            application/json:
              schema:
                oneOf:
                  - {$ref: '#/components/schemas/Block'}
                  - {$ref: '#/components/schemas/Added'}
        default: {$ref: '#/components/responses/Refusal'}
  /blocks/{id}:
    delete:
      operationId: deleteBlock
      summary: Lifts a block
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /console_link:
    post:
      operationId: createConsoleLink
      summary: Makes a link that signs one person in to the console
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewLink'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Link'}
        default: {$ref: '#/components/responses/Refusal'}
  /events:
    get:
      operationId: getEvents
      summary: Shows the outbox
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Events'}
        default: {$ref: '#/components/responses/Refusal'}
  /events/dead:
    get:
      operationId: listDeadLetters
      summary: Lists dead letters
      parameters:
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/DeadLetter'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /events/redrive:
    post:
      operationId: redriveEvents
      summary: Sends dead letters again
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Redrive'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Redriven'}
        default: {$ref: '#/components/responses/Refusal'}
  /export:
    get:
      operationId: export
      summary: Streams everything durable
      responses:
        "200":
          description: Success
          content:
            application/jsonl:
              schema: {type: string, format: binary}
        default: {$ref: '#/components/responses/Refusal'}
  /health:
    get:
      operationId: getHealth
      summary: Tries the store
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Health'}
        "503":
          description: The store is out or full
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Health'}
        default: {$ref: '#/components/responses/Refusal'}
  /import:
    post:
      operationId: import
      summary: Reads an export into an empty store
      requestBody:
        required: true
        content:
          application/jsonl:
            schema: {type: string, format: binary}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Imported'}
        default: {$ref: '#/components/responses/Refusal'}
  /keys:
    get:
      operationId: listKeys
      summary: Lists keys
      parameters:
        - name: account
          in: query
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Key'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: createKey
      summary: Makes a key
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/KeyChange'}
      responses:
        "201":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
  /keys/{id}:
    delete:
      operationId: revokeKey
      summary: Revokes a key, for good
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: getKey
      summary: Shows a key
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
    patch:
      operationId: updateKey
      summary: Changes what is given of a key
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/KeyChange'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
  /keys/{id}/rotate:
    post:
      operationId: rotateKey
      summary: Makes a key's successor
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Rotation'}
      responses:
        "201":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
  /keys/import:
    post:
      operationId: importKeys
      summary: Brings in keys by their hashes, one on each line
      parameters:
        - name: dry_run
          in: query
          description: Check every row, and change nothing.
          schema: {type: boolean}
      requestBody:
        required: true
        content:
          application/jsonl:
            schema: {$ref: '#/components/schemas/KeyRow'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/KeysImported'}
        default: {$ref: '#/components/responses/Refusal'}
  /limits:
    delete:
      operationId: resetLimits
      summary: Empties the windows of one key, account or address
      parameters:
        - name: key
          in: query
          description: A key's ID, for its own windows and those that it shares with its account.
          schema: {type: string}
        - name: account
          in: query
          schema: {type: string}
        - name: ip
          in: query
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Window'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: getLimits
      summary: Shows the windows of one key, account or address
      parameters:
        - name: key
          in: query
          description: A key's ID, for its own windows and those that it shares with its account.
          schema: {type: string}
        - name: account
          in: query
          schema: {type: string}
        - name: ip
          in: query
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Window'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /operations:
    get:
      operationId: listOperations
      summary: Lists keyed requests whose outcome is unknown
      parameters:
        - name: state
          in: query
          required: true
          schema:
            type: string
            enum: [unknown]
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Operation'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /operations/{id}:
    delete:
      operationId: deleteOperation
      summary: Frees the key of a request whose outcome is unknown
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
    put:
      operationId: resolveOperation
      summary: Gives a keyed request whose outcome is unknown the response that its retries get
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Resolution'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Operation'}
        default: {$ref: '#/components/responses/Refusal'}
  /refusals:
    get:
      operationId: listRefusals
      summary: Lists refused requests, latest first
      parameters:
        - name: request_id
          in: query
          schema: {type: string}
        - name: account
          in: query
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/RefusedRequest'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /sessions:
    delete:
      operationId: deleteSessions
      summary: Ends the sessions of an account, or of one of its users
      parameters:
        - name: account
          in: query
          required: true
          schema: {type: string}
        - name: subject
          in: query
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/SessionsDeleted'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listSessions
      summary: Lists an account's sessions
      parameters:
        - name: account
          in: query
          required: true
          schema: {type: string}
        - name: subject
          in: query
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/OpenSession'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: createSession
      summary: Makes a session
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewSession'}
      responses:
        "201":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Session'}
        default: {$ref: '#/components/responses/Refusal'}
  /sessions/{id}:
    delete:
      operationId: deleteSession
      summary: Ends a session
      parameters:
        - name: id
          in: path
          required: true
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /shadow:
    get:
      operationId: getShadow
      summary: Shows shadow mode
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Shadow'}
        default: {$ref: '#/components/responses/Refusal'}
    put:
      operationId: putShadow
      summary: Switches shadow mode
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/ShadowChange'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Shadow'}
        default: {$ref: '#/components/responses/Refusal'}
  /shadow/events:
    get:
      operationId: listShadowEvents
      summary: Lists what shadow mode has let through
      parameters:
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/ShadowEvent'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /statements:
    get:
      operationId: listStatements
      summary: Lists what became of each account's credits in a month
      parameters:
        - name: month
          in: query
          description: 'A UTC month that has begun. Default: the present one.'
          schema: {type: string, example: 2030-01}
        - name: account
          in: query
          description: Only this account's statement.
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Statements'}
        default: {$ref: '#/components/responses/Refusal'}
  /stripe/reports:
    get:
      operationId: listReports
      summary: Lists the postpaid usage that Stripe is not known to have
      parameters:
        - name: account
          in: query
          schema: {type: string}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/Report'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /stripe/sync:
    post:
      operationId: syncStripe
      summary: Reads Stripe, and mends what was missed
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Sync'}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Synced'}
        default: {$ref: '#/components/responses/Refusal'}
  /usage:
    get:
      operationId: listUsage
      summary: Lists the accounts that have usage, most used first
      parameters:
        - name: from
          in: query
          description: 'The first day. Default: the first of the last day''s month.'
          schema: {type: string, format: date}
        - name: to
          in: query
          description: 'The last day. Default: today, in UTC.'
          schema: {type: string, format: date}
        - name: limit
          in: query
          schema: {type: integer, format: int64, minimum: 1, maximum: 1000, default: 100}
        - name: cursor
          in: query
          description: The next of the page before.
          schema: {type: string}
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Ranking'}
        default: {$ref: '#/components/responses/Refusal'}
  /usage/summary:
    get:
      operationId: summarizeUsage
      summary: Sums the usage of all accounts in the last 30 days
      responses:
        "200":
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Summary'}
        default: {$ref: '#/components/responses/Refusal'}
components:
  securitySchemes:
    admin: {type: http, scheme: bearer, description: 'Where api_admin serves the routes, a credential with the role admin.'}
  responses:
    Refusal:
      description: A refusal
      content:
        application/problem+json:
          schema: {$ref: '#/components/schemas/Problem'}
  schemas:
    Account:
      type: object
      description: Account is a customer of the API.
      required: [id, name, plan, active, suspended, stripe_customer, spend_limit, quota, limits, cost_limits, features, current_plan, subscriptions, stripe_suspended, created_at, metadata]
      properties:
        active: {type: boolean}
        cost_limits:
          type: array
          description: Empty if the plan's limits on cost apply.
          items: {$ref: '#/components/schemas/CostLimit'}
        created_at: {type: string, format: date-time, nullable: true}
        current_plan: {type: string, description: 'The plan that applies, which a subscription can decide.'}
        features:
          type: array
          description: The features that the account has besides its plan's.
          items: {type: string}
        id: {type: string}
        limits:
          type: array
          description: Empty if the plan's rate limits apply.
          items: {$ref: '#/components/schemas/Limit'}
        metadata: {$ref: '#/components/schemas/Metadata'}
        name: {type: string}
        plan: {type: string}
        quota:
          allOf:
            - {$ref: '#/components/schemas/AccountQuota'}
          description: Null if the plan's quota applies.
          nullable: true
        spend_limit: {type: integer, format: int64, description: Null if the plan's spend limit applies., nullable: true}
        stripe_customer: {type: string}
        stripe_suspended: {type: boolean, description: 'Follows the customer''s subscriptions: true while one makes api_billing refuse the account.'}
        subscriptions:
          type: array
          description: The customer's subscriptions that have not ended.
          items: {$ref: '#/components/schemas/Subscription'}
        suspended: {type: boolean}
    AccountChange:
      type: object
      description: AccountChange has the fields of an account that an operator sets.
      additionalProperties: false
      properties:
        active: {type: boolean, description: 'If false, the account''s callers get 401.'}
        cost_limits:
          type: array
          nullable: true
          items: {$ref: '#/components/schemas/CostLimit'}
        features:
          type: array
          nullable: true
          items: {type: string}
        limits:
          type: array
          nullable: true
          items: {$ref: '#/components/schemas/Limit'}
        metadata:
          allOf:
            - {$ref: '#/components/schemas/Metadata'}
          nullable: true
        name: {type: string}
        plan: {type: string, description: A plan that the config declares.}
        quota:
          allOf:
            - {$ref: '#/components/schemas/AccountQuota'}
          nullable: true
        spend_limit: {type: integer, format: int64, nullable: true}
        stripe_customer: {type: string}
        suspended: {type: boolean, description: 'If true, the account''s callers get 402.'}
    AccountQuota:
      type: object
      description: AccountQuota is what an account can use in each period before it spends credits.
      required: [amount, per]
      properties:
        amount: {type: integer, format: int64, description: Zero is a quota too., nullable: true}
        per:
          type: string
          enum: [day, month, cycle]
    AccountUsage:
      type: object
      description: AccountUsage is one account's row in the ranking of usage.
      required: [account, plan, used, from_quota, from_credits, postpaid, sandbox_used]
      properties:
        account: {type: string}
        from_credits: {type: integer, format: int64}
        from_quota: {type: integer, format: int64}
        plan: {type: string}
        postpaid: {type: integer, format: int64}
        sandbox_used: {type: integer, format: int64}
        used: {type: integer, format: int64}
    Actor:
      type: object
      required: [via]
      properties:
        account: {type: string}
        ip: {type: string}
        key_id: {type: string}
        request_id: {type: string}
        subject: {type: string}
        via:
          type: string
          enum: [admin_endpoint, api_admin, console, portal]
    Added:
      type: object
      description: Added is how many blocks have been added.
      required: [added]
      properties:
        added: {type: integer, format: int64}
    AuditEntry:
      type: object
      required: [id, time, action, account, target, actor]
      properties:
        account: {type: string, description: 'Once it is erased, sha256: and the digest of its ID.'}
        action: {type: string, description: The route., example: POST /keys}
        actor: {$ref: '#/components/schemas/Actor'}
        details: {type: object}
        id: {type: string}
        made: {type: string, description: The key that a rotation made.}
        target: {type: string}
        time: {type: string, format: date-time}
    BillingPortal:
      type: object
      description: BillingPortal is a visit to Stripe's billing portal.
      required: [return_url]
      additionalProperties: false
      properties:
        return_url: {type: string}
    Block:
      type: object
      description: Block keeps a caller out, wherever the config has api_guard.
      required: [id, kind, value, soft, expires_at]
      properties:
        expires_at: {type: string, format: date-time, nullable: true}
        id: {type: string}
        kind:
          type: string
          enum: [ip, agent, user, caller]
        soft: {type: boolean, description: Made by a guard.}
        value: {type: string}
    Checkout:
      type: object
      description: 'Checkout is what is to be sold: a plan or a pack.'
      required: [success_url]
      additionalProperties: false
      properties:
        cancel_url: {type: string}
        guest: {type: boolean, description: Sell a pack on a page that shows nothing of the account's customer.}
        pack: {type: string}
        plan: {type: string}
        price: {type: string, description: 'One of the plan''s prices, such as its yearly price. Default: its first.'}
        success_url: {type: string}
    CostLimit:
      type: object
      description: CostLimit is a limit on what is charged in any span of time as long as its window.
      required: [amount, window]
      properties:
        amount: {type: integer, format: int64}
        window: {$ref: '#/components/schemas/Duration'}
    CostLimitLeft:
      type: object
      description: CostLimitLeft is a limit on cost, and what is left of it once running requests are counted.
      required: [amount, window, remaining]
      properties:
        amount: {type: integer, format: int64}
        remaining: {type: integer, format: int64}
        window: {$ref: '#/components/schemas/Duration'}
    Credit:
      type: object
      description: Credit is what one credit is worth.
      required: [amount, currency]
      properties:
        amount: {type: string, description: 'A decimal, such as 0.001.'}
        currency: {type: string}
    Day:
      type: object
      description: Day is one UTC day's usage.
      required: [date, used, from_quota, from_credits, postpaid, sandbox_used]
      properties:
        date: {type: string, format: date}
        from_credits: {type: integer, format: int64}
        from_quota: {type: integer, format: int64}
        postpaid: {type: integer, format: int64}
        sandbox_used: {type: integer, format: int64}
        used: {type: integer, format: int64}
    DeadLetter:
      type: object
      description: DeadLetter is an event that a sink has rejected for good.
      required: [sink, reason, rejections, event]
      properties:
        event: {$ref: '#/components/schemas/Event'}
        reason: {type: string}
        rejections: {type: integer, format: int64}
        sink: {type: string}
    Debt:
      type: object
      description: Debt is what can make api_billing refuse an account.
      required: [suspended, unpaid_invoices]
      properties:
        suspended: {type: boolean}
        unpaid_invoices:
          type: array
          items: {$ref: '#/components/schemas/Invoice'}
    Deleted:
      type: object
      description: Deleted is the answer to the deletion of something that leaves nothing to show.
      required: [id, deleted]
      properties:
        deleted: {type: boolean}
        id: {type: string}
    Duration: {type: string, description: As Caddy writes a duration., example: 90s}
    Empty: {type: object, additionalProperties: false}
    Event:
      type: object
      required: [specversion, id, source, type, time, datacontenttype, data]
      properties:
        data: {type: object}
        datacontenttype: {type: string}
        id: {type: string}
        source: {type: string}
        specversion: {type: string}
        subject: {type: string}
        time: {type: string, format: date-time}
        type: {type: string}
    Events:
      type: object
      description: Events is the state of the outbox.
      required: [pending, dead, oldest_age, sinks]
      properties:
        dead: {type: integer, format: int64}
        oldest_age:
          allOf:
            - {$ref: '#/components/schemas/Duration'}
          description: The age of the oldest pending event.
        pending: {type: integer, format: int64}
        sinks:
          type: array
          items: {$ref: '#/components/schemas/SinkBacklog'}
    Grant:
      type: object
      description: Grant is credits that are given or taken away.
      required: [id, amount]
      additionalProperties: false
      properties:
        amount: {type: integer, format: int64, description: Negative for a correction.}
        expires_at: {type: string, format: date-time, description: 'When what is left of the credits is taken away. Default: never.'}
        id: {type: string, description: Names the grant. A repeat changes nothing.}
        note: {type: string}
    Granted:
      type: object
      description: Granted is a grant, with the balance after it.
      required: [account, id, amount, credits, held]
      properties:
        account: {type: string}
        amount: {type: integer, format: int64, description: Negative for a correction.}
        credits: {type: integer, format: int64}
        expires_at: {type: string, format: date-time, description: 'When what is left of the credits is taken away. Default: never.', nullable: true}
        held: {type: integer, format: int64, description: 'Set aside by running requests, besides credits.'}
        id: {type: string, description: Names the grant. A repeat changes nothing.}
        note: {type: string}
    Grants:
      type: object
      description: Grants is a page of an account's grants.
      required: [items, next]
      properties:
        credit:
          allOf:
            - {$ref: '#/components/schemas/Credit'}
          description: What one credit is worth, if the config says.
          nullable: true
        items:
          type: array
          items: {$ref: '#/components/schemas/PastGrant'}
        next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
    Health:
      type: object
      description: Health is the state of this node's store.
      required: [status, store, warnings, unsettled, room, events, unreported, import]
      properties:
        error: {type: string}
        events:
          allOf:
            - {$ref: '#/components/schemas/Events'}
          description: Null if the outbox cannot be read.
          nullable: true
        import:
          allOf:
            - {$ref: '#/components/schemas/Progress'}
          description: Null unless an import is running on this node.
          nullable: true
        room: {$ref: '#/components/schemas/Room'}
        status:
          type: string
          enum: [ok, unavailable]
        store: {type: string}
        unreported:
          allOf:
            - {$ref: '#/components/schemas/Unreported'}
          description: Null if the config has no key for Stripe, or the reports cannot be read.
          nullable: true
        unsettled: {type: integer, format: int64, description: The endings of requests that this node is still trying to store.}
        warnings:
          type: array
          items: {type: string}
    Holder:
      type: object
      description: Holder is about how much the records of someone's keyed requests take.
      required: [owner, account, bytes]
      properties:
        account: {type: string, description: Empty for an address.}
        bytes: {type: integer, format: int64}
        owner: {type: string, description: 'An account, its publishable keys, or an address.'}
    Imported:
      type: object
      description: Imported is what an export had in it.
      required: [written, accounts, keys, invoices, sessions, ledgers, operations, blocks, events, warnings]
      properties:
        accounts: {type: integer, format: int64}
        blocks: {type: integer, format: int64}
        events: {type: integer, format: int64}
        invoices: {type: integer, format: int64}
        keys: {type: integer, format: int64}
        ledgers: {type: integer, format: int64}
        operations: {type: integer, format: int64}
        sessions: {type: integer, format: int64}
        warnings:
          type: array
          items: {type: string}
        written: {type: boolean, description: False if the store had taken this export already.}
    Invoice:
      type: object
      description: Invoice is a bill that an operator has recorded, or that Stripe has told of.
      required: [id, status, due_at, source]
      properties:
        due_at: {type: string, format: date-time, nullable: true}
        id: {type: string}
        source:
          type: string
          enum: [admin, stripe]
        status:
          type: string
          enum: [open, paid, void, uncollectible]
    InvoiceChange:
      type: object
      description: InvoiceChange is an invoice's new status. A due date that is left out stays.
      required: [status]
      additionalProperties: false
      properties:
        due_at: {type: string, format: date-time, description: 'Needed once, for an unpaid invoice.'}
        status:
          type: string
          enum: [open, paid, void, uncollectible]
    Key:
      type: object
      description: Key is an API key.
      required: [id, account, name, type, environment, scopes, role, limits, allowed_ips, allowed_origins, metadata, quota, status, source, created_at, expires_at, revoked_at, last_used_at]
      properties:
        account: {type: string}
        allowed_ips:
          type: array
          description: Addresses and CIDR ranges. With none, any address is allowed.
          items: {type: string}
        allowed_origins:
          type: array
          description: For a publishable key, origins such as https://*.example.com. With none, any origin is allowed.
          items: {type: string}
        created_at: {type: string, format: date-time, nullable: true}
        environment:
          type: string
          enum: [live, sandbox]
        expires_at: {type: string, format: date-time, nullable: true}
        id: {type: string}
        last_used_at: {type: string, format: date-time, description: To the minute., nullable: true}
        limits:
          type: array
          items: {$ref: '#/components/schemas/Limit'}
        metadata: {$ref: '#/components/schemas/Metadata'}
        name: {type: string}
        quota:
          allOf:
            - {$ref: '#/components/schemas/Quota'}
          description: A cap on what the key spends of its account's funds.
          nullable: true
        revoked_at: {type: string, format: date-time, nullable: true}
        role: {type: string}
        scopes:
          type: array
          items: {type: string}
        secret: {type: string, description: 'Shown once, when the key is made.'}
        source:
          type: string
          enum: [store, config]
        status:
          type: string
          enum: [active, expired, revoked]
        type:
          type: string
          enum: [secret, publishable]
    KeyChange:
      type: object
      description: KeyChange has the fields of a key that can be set.
      additionalProperties: false
      properties:
        account: {type: string, description: 'Required of a new key. Like type and environment, it cannot change.'}
        allowed_ips:
          type: array
          description: Addresses and CIDR ranges. With none, any address is allowed.
          nullable: true
          items: {type: string}
        allowed_origins:
          type: array
          description: For a publishable key, origins such as https://*.example.com. With none, any origin is allowed.
          nullable: true
          items: {type: string}
        environment:
          type: string
          enum: [live, sandbox]
        expires_at: {type: string, format: date-time, nullable: true}
        limits:
          type: array
          nullable: true
          items: {$ref: '#/components/schemas/Limit'}
        metadata:
          allOf:
            - {$ref: '#/components/schemas/Metadata'}
          nullable: true
        name: {type: string}
        quota:
          allOf:
            - {$ref: '#/components/schemas/KeyQuota'}
          nullable: true
        role: {type: string}
        scopes:
          type: array
          items: {type: string}
        type:
          type: string
          enum: [secret, publishable]
    KeyQuota:
      type: object
      description: KeyQuota is a cap on what a key spends of its account's funds.
      required: [amount, per]
      additionalProperties: false
      properties:
        amount: {type: integer, format: int64, description: Zero is a cap too.}
        per:
          type: string
          enum: [day, month]
    KeyRow:
      type: object
      description: KeyRow is a line of an import of keys.
      required: [key_hash, account, type, environment]
      additionalProperties: false
      properties:
        account: {type: string}
        active: {type: boolean, description: 'If false, the key is revoked.'}
        environment:
          type: string
          enum: [live, sandbox]
        expires_at: {type: string, format: date-time}
        key_hash: {type: string, description: The SHA-256 of the key., pattern: '^[0-9a-fA-F]{64}$'}
        line: {type: integer, format: int64, description: What an error calls the row.}
        name: {type: string}
        scopes:
          type: array
          items: {type: string}
        type:
          type: string
          enum: [secret, publishable]
    KeyUsage:
      type: object
      description: KeyUsage is what one key has used.
      required: [key_id, name, used, sandbox_used]
      properties:
        key_id: {type: string, description: Empty in the row of what no key accounts for.}
        name: {type: string}
        sandbox_used: {type: integer, format: int64}
        used: {type: integer, format: int64}
    KeysImported:
      type: object
      description: KeysImported is what an import of keys has done, or would do.
      required: [dry_run, added, revoked, unchanged, differing, new_accounts]
      properties:
        added: {type: integer, format: int64}
        differing: {type: integer, format: int64, description: Unchanged keys whose rows have other scopes or another expiry.}
        dry_run: {type: boolean}
        new_accounts: {type: integer, format: int64, description: Accounts of the added keys that had no record.}
        revoked: {type: integer, format: int64}
        unchanged: {type: integer, format: int64}
    LabelUsage:
      type: object
      description: LabelUsage is what has been used under one label. Only calls to a model have tokens.
      required: [label, used, requests]
      properties:
        cache_read_tokens: {type: integer, format: int64}
        cache_write_tokens: {type: integer, format: int64}
        input_tokens: {type: integer, format: int64}
        label: {type: string, description: 'Empty in the row of the usage that has no label, whose requests are not counted.'}
        output_tokens: {type: integer, format: int64}
        requests: {type: integer, format: int64}
        used: {type: integer, format: int64}
    Limit:
      type: object
      description: Limit is a rate limit.
      required: [requests, window]
      properties:
        requests: {type: integer, format: int64}
        window: {$ref: '#/components/schemas/Duration'}
    Link:
      type: object
      description: Link signs one person in, once.
      required: [path, url, expires_at]
      properties:
        expires_at: {type: string, format: date-time}
        path: {type: string}
        url: {type: string}
    Metadata:
      type: object
      description: Texts that the upstream gets as Tollgate-Meta-* headers. A change replaces them all.
      nullable: true
      maxProperties: 16
      additionalProperties: {type: string}
    NewBlock:
      type: object
      description: NewBlock is a block that is to be added, or many.
      required: [kind]
      additionalProperties: false
      properties:
        kind:
          type: string
          enum: [ip, agent, user]
        ttl: {$ref: '#/components/schemas/Duration'}
        value: {type: string}
        values:
          type: array
          description: Up to 2,000, in place of value.
          items: {type: string}
    NewLink:
      type: object
      description: NewLink is a link that is to be made.
      additionalProperties: false
      properties:
        subject: {type: string, description: 'Names, in the audit, the person who is to use the link.'}
    NewSession:
      type: object
      description: NewSession is a session that is to be made.
      required: [account, subject]
      additionalProperties: false
      properties:
        account: {type: string}
        role: {type: string}
        scopes:
          type: array
          items: {type: string}
        subject: {type: string}
        ttl:
          allOf:
            - {$ref: '#/components/schemas/Duration'}
          description: 'At most 366d. Default: 24h.'
    OpenSession:
      type: object
      description: OpenSession is a session in a list.
      required: [id, account, subject, role, scopes, expires_at]
      properties:
        account: {type: string}
        expires_at: {type: string, format: date-time}
        id: {type: string}
        role: {type: string}
        scopes:
          type: array
          items: {type: string}
        subject: {type: string}
    Operation:
      type: object
      description: Operation is a keyed request whose outcome is unknown, or was until now.
      required: [id, state, account, idempotency_key, method, path, request_id, started_at, key_id, charged]
      properties:
        account: {type: string}
        charged: {type: integer, format: int64, description: What the request has been charged already.}
        id: {type: string}
        idempotency_key: {type: string}
        key_id: {type: string}
        method: {type: string}
        path: {type: string}
        request_id: {type: string}
        started_at: {type: string, format: date-time}
        state:
          type: string
          enum: [unknown, done]
    PastGrant:
      type: object
      description: PastGrant is a grant in an account's list.
      required: [id, amount, note, created_at, expires_at, remaining, expired]
      properties:
        amount: {type: integer, format: int64}
        created_at: {type: string, format: date-time, description: Null for a grant that the first release made., nullable: true}
        expired: {type: integer, format: int64}
        expires_at: {type: string, format: date-time, description: Null for credits that never expire., nullable: true}
        id: {type: string}
        note: {type: string}
        remaining: {type: integer, format: int64, description: 'What has been neither charged nor expired. Of the credits that never expire, the oldest count as spent first.'}
    Problem:
      type: object
      required: [type, title, status, detail, code]
      properties:
        code: {type: string}
        dashboard_url: {type: string}
        detail: {type: string}
        plans:
          type: array
          items: {type: string}
        request_id: {type: string}
        status: {type: integer, format: int64}
        title: {type: string}
        type: {type: string}
    Progress:
      type: object
      description: Progress is how far an import has come.
      required: [done, total]
      properties:
        done: {type: integer, format: int64}
        total: {type: integer, format: int64}
    Quota:
      type: object
      required: [amount, per]
      properties:
        amount: {type: integer, format: int64}
        per:
          type: string
          enum: [day, month]
    Ranking:
      type: object
      description: Ranking is a page of the ranking of usage.
      required: [items, next]
      properties:
        credit:
          allOf:
            - {$ref: '#/components/schemas/Credit'}
          description: What one credit is worth, if the config says.
          nullable: true
        items:
          type: array
          items: {$ref: '#/components/schemas/AccountUsage'}
        next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
    Redrive:
      type: object
      description: Redrive chooses dead letters. An empty field chooses all.
      additionalProperties: false
      properties:
        id: {type: string}
        sink: {type: string}
    Redriven:
      type: object
      description: Redriven is how many dead letters are being sent again.
      required: [redriven]
      properties:
        redriven: {type: integer, format: int64}
    RefusedRequest:
      type: object
      required: [time, request_id, status, code, message, account, key_id, subject, ip, method, path]
      properties:
        account: {type: string}
        code: {type: string}
        ip: {type: string}
        key_id: {type: string}
        message: {type: string}
        method: {type: string}
        path: {type: string}
        request_id: {type: string}
        status: {type: integer, format: int64}
        subject: {type: string}
        time: {type: string, format: date-time}
    Report:
      type: object
      description: Report is postpaid usage that Stripe is not known to have.
      required: [id, account, amount, since, state, customer, attempts, error]
      properties:
        account: {type: string}
        amount: {type: integer, format: int64}
        attempts: {type: integer, format: int64}
        customer: {type: string, description: The customer for whom it was last sent.}
        error: {type: string}
        id: {type: string, description: The identifier of its meter event.}
        since: {type: string, format: date-time}
        state:
          type: string
          enum: [waiting, no_customer, no_subscription, rejected, unknown]
    Resolution:
      type: object
      description: Resolution is the response that an operation's retries are to get.
      required: [status]
      additionalProperties: false
      properties:
        body: {type: string}
        cost: {type: integer, format: int64, description: 'Charged to the operation''s account, whatever that has left.'}
        headers:
          type: object
          additionalProperties:
            oneOf:
              - {type: string}
              - type: array
                items: {type: string}
        status: {type: integer, format: int64, minimum: 200, maximum: 599}
    ResponsesDropped:
      type: object
      description: ResponsesDropped is how many of an account's stored responses have been dropped.
      required: [account, dropped, freed_bytes]
      properties:
        account: {type: string}
        dropped: {type: integer, format: int64}
        freed_bytes: {type: integer, format: int64}
    Room:
      type: object
      description: Room is how full the store is, or a Cluster's fullest primary, and whose responses take the most of it.
      required: [used_bytes, max_bytes, largest]
      properties:
        largest:
          type: array
          items: {$ref: '#/components/schemas/Holder'}
        max_bytes: {type: integer, format: int64, description: Null if no bound is known., nullable: true}
        used_bytes: {type: integer, format: int64}
    Rotation:
      type: object
      description: Rotation says how a key is rotated.
      additionalProperties: false
      properties:
        overlap:
          allOf:
            - {$ref: '#/components/schemas/Duration'}
          description: 'How long the old key goes on working. Default: it stops now.'
    Session:
      type: object
      description: Session is a session that has just been made.
      required: [id, token, expires_at]
      properties:
        expires_at: {type: string, format: date-time}
        id: {type: string}
        token: {type: string, description: Shown only now.}
    SessionsDeleted:
      type: object
      description: SessionsDeleted is how many sessions have been ended.
      required: [deleted]
      properties:
        deleted: {type: integer, format: int64}
    Shadow:
      type: object
      description: Shadow is the state of shadow mode.
      required: [enabled, counts]
      properties:
        counts:
          type: object
          description: What would have been done, by rule, over 24 hours.
          additionalProperties: {type: integer, format: int64}
        enabled: {type: boolean}
    ShadowChange:
      type: object
      description: ShadowChange switches shadow mode.
      required: [enabled]
      additionalProperties: false
      properties:
        enabled: {type: boolean}
    ShadowEvent:
      type: object
      required: [time, rule, action, account, ip, method, path, request_id]
      properties:
        account: {type: string}
        action:
          type: string
          enum: [throttle, refuse]
        ip: {type: string}
        method: {type: string}
        path: {type: string}
        request_id: {type: string}
        rule: {type: string}
        time: {type: string, format: date-time}
    SinkBacklog:
      type: object
      description: SinkBacklog is the state of one sink's queues.
      required: [name, pending, dead, oldest_age]
      properties:
        dead: {type: integer, format: int64}
        name: {type: string}
        oldest_age:
          allOf:
            - {$ref: '#/components/schemas/Duration'}
          description: The age of the oldest pending event.
        pending: {type: integer, format: int64}
    Statement:
      type: object
      description: Statement is what became of an account's credits in one UTC month. Every amount is in whole credits.
      required: [account, month, plans, opening, bought, given, taken_back, spent, expired, closing, from_quota, postpaid]
      properties:
        account: {type: string}
        bought: {type: integer, format: int64, description: Paid for through Stripe.}
        closing: {type: integer, format: int64, description: opening + bought + given - taken_back - spent - expired.}
        expired: {type: integer, format: int64}
        from_quota: {type: integer, format: int64, description: Usage that a quota paid for.}
        given: {type: integer, format: int64, description: Granted by an operator.}
        month: {type: string, example: 2030-01}
        opening: {type: integer, format: int64, description: The closing of the month before. Negative if the account was overdrawn.}
        plans:
          type: array
          description: The plans that the account was on in the month, by their present names.
          items: {type: string}
        postpaid: {type: integer, format: int64, description: Usage that is billed afterwards.}
        spent: {type: integer, format: int64, description: Usage that credits paid for.}
        taken_back: {type: integer, format: int64, description: 'Taken away by an operator, a refund or a dispute.'}
    Statements:
      type: object
      description: Statements is a page of statements, in the order of their accounts. It can be short or empty, and still have a next.
      required: [items, next]
      properties:
        credit:
          allOf:
            - {$ref: '#/components/schemas/Credit'}
          description: What one credit is worth, if the config says.
          nullable: true
        items:
          type: array
          items: {$ref: '#/components/schemas/Statement'}
        next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
    StripePage:
      type: object
      description: StripePage is where to send a customer.
      required: [url]
      properties:
        url: {type: string}
    Subscription:
      type: object
      description: Subscription is a subscription in Stripe.
      required: [id, status, prices]
      properties:
        id: {type: string}
        prices:
          type: array
          items: {type: string}
        status: {type: string}
    Summary:
      type: object
      description: Summary is the recent usage of all accounts.
      required: [days, top, accounts, as_of]
      properties:
        accounts: {type: integer, format: int64, description: How many accounts have any usage.}
        as_of: {type: string, format: date-time}
        credit:
          allOf:
            - {$ref: '#/components/schemas/Credit'}
          description: What one credit is worth, if the config says.
          nullable: true
        days:
          type: array
          description: A row for each day with usage.
          items: {$ref: '#/components/schemas/Day'}
        top:
          type: array
          description: The accounts that have used the most.
          items: {$ref: '#/components/schemas/AccountUsage'}
    Sync:
      type: object
      description: Sync says where a sync starts, and what it may do.
      additionalProperties: false
      properties:
        create_accounts: {type: boolean, description: Make an account for each subscriber who has none.}
        cursor: {type: string, description: The next of the answer before.}
    Synced:
      type: object
      required: [read, mended, linked, unlinked, warnings, next]
      properties:
        linked: {type: integer, format: int64}
        mended: {type: integer, format: int64}
        next: {type: string, description: 'The cursor from which to go on, or empty at the end.'}
        read: {type: integer, format: int64}
        unlinked:
          type: array
          items: {type: string}
        warnings:
          type: array
          items: {type: string}
    Unreported:
      type: object
      description: Unreported is the sum of the reports.
      required: [reports, amount, stuck, oldest_age]
      properties:
        amount: {type: integer, format: int64}
        oldest_age: {$ref: '#/components/schemas/Duration'}
        reports: {type: integer, format: int64}
        stuck: {type: integer, format: int64, description: The reports whose state is not waiting.}
    Usage:
      type: object
      description: Usage is what an account has used and has left. The period is the quota's, or else the month.
      required: [account, plan, postpaid, period_start, period_end, used, sandbox_used, quota, quota_remaining, credits, held, debt, postpaid_used, spend_limit, features, cost_limits, days]
      properties:
        account: {type: string}
        cost_limits:
          type: array
          description: What is left of each limit on cost.
          items: {$ref: '#/components/schemas/CostLimitLeft'}
        credit:
          allOf:
            - {$ref: '#/components/schemas/Credit'}
          description: What one credit is worth, if the config says.
          nullable: true
        credits: {type: integer, format: int64}
        days:
          type: array
          description: A row for each day with usage.
          items: {$ref: '#/components/schemas/Day'}
        debt: {$ref: '#/components/schemas/Debt'}
        features:
          type: array
          description: The features of the plan, and the account's own.
          items: {type: string}
        held: {type: integer, format: int64, description: 'Set aside by running requests, besides credits.'}
        keys:
          type: array
          description: Only with by=key. A row for each key with usage on those days.
          items: {$ref: '#/components/schemas/KeyUsage'}
        labels:
          type: array
          description: Only with by=label. A row for each label with usage on those days.
          items: {$ref: '#/components/schemas/LabelUsage'}
        period_end: {type: string, format: date-time}
        period_start: {type: string, format: date-time}
        plan: {type: string}
        postpaid: {type: boolean}
        postpaid_used: {type: integer, format: int64, description: The part of used that is postpaid.}
        quota: {type: integer, format: int64, description: Null if the plan has no quota., nullable: true}
        quota_remaining: {type: integer, format: int64, description: Null if the plan has no quota., nullable: true}
        sandbox_used: {type: integer, format: int64}
        spend_limit: {type: integer, format: int64, description: Null if postpaid usage has no limit., nullable: true}
        used: {type: integer, format: int64}
    Window:
      type: object
      description: Window is one rate limit of a caller, and what is left of it.
      required: [name, by, requests, window, remaining, reset_at]
      properties:
        by:
          type: string
          description: What the window counts.
          enum: [key, account, plan, ip]
        environment:
          type: string
          description: Set for a plan's window.
          enum: [live, sandbox]
        name: {type: string, description: The name of the api_limit directive.}
        publishable: {type: boolean, description: The window counts only the account's publishable keys.}
        remaining: {type: integer, format: int64}
        requests: {type: integer, format: int64}
        reset_at: {type: string, format: date-time, description: 'When remaining next grows, or null if nothing is used.', nullable: true}
        window: {$ref: '#/components/schemas/Duration'}
