openapi: 3.0.3
info:
  title: Tollgate admin API
  version: '1'
  description: admin.md, beside this file, says more of each route.
  license: {name: Apache-2.0}
servers:
- {url: 'http://localhost:2019/tollgate', description: 'Caddy''s admin endpoint, which takes no credential'}
security:
- {}
- admin: []
paths:
  /accounts:
    get:
      operationId: listAccounts
      summary: Lists the stored accounts, or finds any
      parameters:
      - {$ref: '#/components/parameters/q'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
    get:
      operationId: getAccount
      summary: Shows an account
      parameters:
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Account'}
        default: {$ref: '#/components/responses/Refusal'}
    put:
      operationId: putAccount
      summary: Creates or replaces an account
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/AccountChange'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Account'}
        default: {$ref: '#/components/responses/Refusal'}
    patch:
      operationId: updateAccount
      summary: Changes what is given of an account
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/AccountChange'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Account'}
        default: {$ref: '#/components/responses/Refusal'}
    delete:
      operationId: eraseAccount
      summary: Erases an account, for good
      parameters:
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/force'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/invoices:
    get:
      operationId: listInvoices
      summary: Lists an account's invoices
      parameters:
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/invoice'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/InvoiceChange'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Invoice'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/credits:
    post:
      operationId: addCredits
      summary: Adds credits, once for each ID
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Grant'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Granted'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listCredits
      summary: Lists an account's grants, latest first
      parameters:
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/PastGrant'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/usage:
    get:
      operationId: getUsage
      summary: Shows usage, quota, credits and debt
      parameters:
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/from'}
      - {$ref: '#/components/parameters/to'}
      - {$ref: '#/components/parameters/by'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Usage'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/checkout:
    post:
      operationId: createCheckout
      summary: Makes a page in Stripe on which an account can buy a plan or a pack
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Checkout'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/StripePage'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/billing_portal:
    post:
      operationId: createBillingPortal
      summary: Makes a page in Stripe for an account's cards, invoices and subscription
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/BillingPortal'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/StripePage'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/reports/{report}/resend:
    post:
      operationId: resendReport
      summary: Sends a report of usage again
      parameters:
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/report'}
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Empty'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Report'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/reports/{report}:
    delete:
      operationId: dismissReport
      summary: Forgets a report of usage
      parameters:
      - {$ref: '#/components/parameters/id'}
      - {$ref: '#/components/parameters/report'}
      - {$ref: '#/components/parameters/amount'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /stripe/reports:
    get:
      operationId: listReports
      summary: Lists the postpaid usage that Stripe is not known to have
      parameters:
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
        '200':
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
      - {$ref: '#/components/parameters/from'}
      - {$ref: '#/components/parameters/to'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items:
                    type: array
                    items: {$ref: '#/components/schemas/AccountUsage'}
                  next: {type: string, description: 'The cursor of the next page, or empty on the last.'}
        default: {$ref: '#/components/responses/Refusal'}
  /usage/summary:
    get:
      operationId: summarizeUsage
      summary: Sums the usage of all accounts in the last 30 days
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Summary'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/responses:
    delete:
      operationId: dropResponses
      summary: Drops the bodies of an account's stored responses, and keeps their idempotency keys taken
      parameters:
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/ResponsesDropped'}
        default: {$ref: '#/components/responses/Refusal'}
  /accounts/{id}/portal_link:
    post:
      operationId: createPortalLink
      summary: Makes a link that signs one person in to an account's portal
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewLink'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Link'}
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
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Link'}
        default: {$ref: '#/components/responses/Refusal'}
  /keys:
    post:
      operationId: createKey
      summary: Makes a key
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/KeyChange'}
      responses:
        '201':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listKeys
      summary: Lists keys
      parameters:
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
  /keys/{id}:
    get:
      operationId: getKey
      summary: Shows a key
      parameters:
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
    patch:
      operationId: updateKey
      summary: Changes what is given of a key
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/KeyChange'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Key'}
        default: {$ref: '#/components/responses/Refusal'}
    delete:
      operationId: revokeKey
      summary: Revokes a key, for good
      parameters:
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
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
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Rotation'}
      responses:
        '201':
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
      - {$ref: '#/components/parameters/dry_run'}
      requestBody:
        required: true
        content:
          application/jsonl:
            schema: {$ref: '#/components/schemas/KeyRow'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/KeysImported'}
        default: {$ref: '#/components/responses/Refusal'}
  /sessions:
    post:
      operationId: createSession
      summary: Makes a session
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewSession'}
      responses:
        '201':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Session'}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listSessions
      summary: Lists an account's sessions
      parameters:
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/subject'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
    delete:
      operationId: deleteSessions
      summary: Ends the sessions of an account, or of one of its users
      parameters:
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/subject'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/SessionsDeleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /sessions/{id}:
    delete:
      operationId: deleteSession
      summary: Ends a session
      parameters:
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
  /limits:
    get:
      operationId: getLimits
      summary: Shows the windows of one key, account or address
      parameters:
      - {$ref: '#/components/parameters/key'}
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/ip'}
      responses:
        '200':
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
    delete:
      operationId: resetLimits
      summary: Empties the windows of one key, account or address
      parameters:
      - {$ref: '#/components/parameters/key'}
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/ip'}
      responses:
        '200':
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
      - {$ref: '#/components/parameters/state'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
      summary: Frees the key of such a request
      parameters:
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Deleted'}
        default: {$ref: '#/components/responses/Refusal'}
    put:
      operationId: resolveOperation
      summary: Gives such a request the response that its retries get
      parameters:
      - {$ref: '#/components/parameters/id'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/Resolution'}
      responses:
        '200':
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
      - {$ref: '#/components/parameters/request_id'}
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
  /audit:
    get:
      operationId: listAudit
      summary: Lists admin changes, latest first
      parameters:
      - {$ref: '#/components/parameters/account'}
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
        '201':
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
      - {$ref: '#/components/parameters/id'}
      responses:
        '200':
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
        '200':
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
        '200':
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
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
  /events:
    get:
      operationId: getEvents
      summary: Shows the outbox
      responses:
        '200':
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
      - {$ref: '#/components/parameters/limit'}
      - {$ref: '#/components/parameters/cursor'}
      responses:
        '200':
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
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Redriven'}
        default: {$ref: '#/components/responses/Refusal'}
  /health:
    get:
      operationId: getHealth
      summary: Tries the store
      responses:
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Health'}
        '503':
          description: The store is out or full
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Health'}
        default: {$ref: '#/components/responses/Refusal'}
  /export:
    get:
      operationId: export
      summary: Streams everything durable
      responses:
        '200':
          description: Success
          content:
            application/jsonl:
              schema: {type: string, format: binary}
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
        '200':
          description: Success
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Imported'}
        default: {$ref: '#/components/responses/Refusal'}
components:
  securitySchemes:
    admin: {type: http, scheme: bearer, description: 'Where api_admin serves the routes, a credential with the role admin.'}
  parameters:
    id:
      name: id
      required: true
      schema: {type: string}
      in: path
    report:
      name: report
      required: true
      schema: {type: string}
      in: path
    invoice:
      name: invoice
      required: true
      schema: {type: string}
      in: path
    limit:
      name: limit
      schema: {type: integer, minimum: 1, maximum: 1000, default: 100}
      in: query
    cursor:
      name: cursor
      schema: {type: string}
      in: query
    account:
      name: account
      schema: {type: string}
      in: query
    key:
      name: key
      schema: {type: string}
      in: query
    ip:
      name: ip
      schema: {type: string}
      in: query
    state:
      name: state
      required: true
      schema:
        type: string
        enum: [unknown]
      in: query
    dry_run:
      name: dry_run
      schema: {type: boolean}
      in: query
    to:
      name: to
      schema: {type: string, format: date}
      in: query
    from:
      name: from
      schema: {type: string, format: date}
      in: query
    by:
      name: by
      schema: {type: string, enum: [key]}
      in: query
    q:
      name: q
      schema: {type: string}
      in: query
    subject:
      name: subject
      schema: {type: string}
      in: query
    request_id:
      name: request_id
      schema: {type: string}
      in: query
    force:
      name: force
      schema: {type: boolean}
      in: query
    amount:
      name: amount
      schema: {type: integer, format: int64}
      in: query
  responses:
    Refusal:
      description: A refusal
      content:
        application/problem+json:
          schema: {$ref: '#/components/schemas/Problem'}
  schemas:
    Duration: {type: string, description: As Caddy writes one., example: 90s}
    Metadata:
      type: object
      description: Texts that the upstream gets as Tollgate-Meta-* headers. A change replaces them all.
      nullable: true
      maxProperties: 16
      additionalProperties: {type: string}
    AllowedIPs:
      type: array
      description: Addresses and CIDR ranges. With none, any address is allowed.
      nullable: true
      items: {type: string}
    AllowedOrigins:
      type: array
      description: For a publishable key, origins such as https://*.example.com. With none, any origin is allowed.
      nullable: true
      items: {type: string}
    Problem:
      type: object
      required: [type, title, status, detail, code]
      properties:
        type: {type: string}
        title: {type: string}
        status: {type: integer, format: int64}
        detail: {type: string}
        code: {type: string}
        request_id: {type: string}
        dashboard_url: {type: string}
    Deleted:
      type: object
      required: [id, deleted]
      properties:
        id: {type: string}
        deleted: {type: boolean}
    Account:
      type: object
      required: [id, name, plan, active, suspended, stripe_customer, spend_limit, current_plan, subscriptions, stripe_suspended, created_at, metadata]
      properties:
        metadata: {$ref: '#/components/schemas/Metadata'}
        id: {type: string}
        name: {type: string}
        plan: {type: string}
        active: {type: boolean}
        suspended: {type: boolean}
        stripe_customer: {type: string}
        spend_limit: {type: integer, format: int64, nullable: true}
        current_plan: {type: string, description: 'The plan that applies, which a subscription can decide.'}
        subscriptions: {type: array, items: {$ref: '#/components/schemas/Subscription'}}
        stripe_suspended: {type: boolean, description: Follows the customer's subscriptions.}
        created_at: {type: string, format: date-time, nullable: true}
    AccountChange:
      type: object
      additionalProperties: false
      properties:
        name: {type: string}
        plan: {type: string, description: One that the config declares.}
        active: {type: boolean, description: 'If false, the account''s callers get 401.'}
        suspended: {type: boolean, description: 'If true, they get 402.'}
        spend_limit: {type: integer, format: int64, nullable: true}
        stripe_customer: {type: string}
        metadata: {$ref: '#/components/schemas/Metadata'}
    Invoice:
      type: object
      required: [id, status, due_at, source]
      properties:
        id: {type: string}
        status:
          type: string
          enum: [open, paid, void, uncollectible]
        due_at: {type: string, format: date-time, nullable: true}
        source:
          type: string
          enum: [admin, stripe]
    InvoiceChange:
      type: object
      additionalProperties: false
      required: [status]
      properties:
        status:
          type: string
          enum: [open, paid, void, uncollectible]
        due_at: {type: string, description: 'Needed once, for an unpaid invoice.', format: date-time}
    Grant:
      type: object
      additionalProperties: false
      required: [id, amount]
      properties:
        id: {type: string, description: A repeat changes nothing.}
        amount: {type: integer, format: int64, description: Negative for a correction.}
        note: {type: string}
    Granted:
      type: object
      required: [account, id, amount, credits, held]
      properties:
        account: {type: string}
        id: {type: string}
        amount: {type: integer, format: int64}
        credits: {type: integer, format: int64}
        held: {type: integer, format: int64}
        note: {type: string}
    Usage:
      type: object
      required: [account, plan, postpaid, period_start, period_end, used, sandbox_used, quota, quota_remaining, postpaid_used, spend_limit, credits, held, debt, days]
      properties:
        account: {type: string}
        plan: {type: string}
        postpaid: {type: boolean}
        period_start: {type: string, format: date-time}
        period_end: {type: string, format: date-time}
        used: {type: integer, format: int64}
        sandbox_used: {type: integer, format: int64}
        quota: {type: integer, format: int64, nullable: true}
        postpaid_used: {type: integer, format: int64}
        spend_limit: {type: integer, format: int64, nullable: true}
        quota_remaining: {type: integer, format: int64, nullable: true}
        credits: {type: integer, format: int64}
        held: {type: integer, format: int64, description: Set aside by running requests.}
        debt:
          type: object
          required: [suspended, unpaid_invoices]
          properties:
            suspended: {type: boolean}
            unpaid_invoices:
              type: array
              items: {$ref: '#/components/schemas/Invoice'}
        days: {type: array, items: {$ref: '#/components/schemas/Day'}}
        keys:
          type: array
          description: Only with by=key.
          items: {$ref: '#/components/schemas/KeyUsage'}
    Limit:
      type: object
      required: [requests, window]
      properties:
        requests: {type: integer, format: int64}
        window: {$ref: '#/components/schemas/Duration'}
    Key:
      type: object
      required: [id, account, name, type, environment, scopes, role, limits, allowed_ips, allowed_origins, metadata, quota, status, source, created_at, expires_at, revoked_at, last_used_at]
      properties:
        id: {type: string}
        secret: {type: string, description: 'Shown once, when the key is made.'}
        account: {type: string}
        name: {type: string}
        type:
          type: string
          enum: [secret, publishable]
        environment:
          type: string
          enum: [live, sandbox]
        scopes:
          type: array
          items: {type: string}
        role: {type: string}
        limits:
          type: array
          items: {$ref: '#/components/schemas/Limit'}
        status:
          type: string
          enum: [active, expired, revoked]
        source:
          type: string
          enum: [store, config]
        created_at: {type: string, format: date-time, nullable: true}
        expires_at: {type: string, format: date-time, nullable: true}
        revoked_at: {type: string, format: date-time, nullable: true}
        last_used_at: {type: string, description: To the minute., format: date-time, nullable: true}
        allowed_ips: {$ref: '#/components/schemas/AllowedIPs'}
        allowed_origins: {$ref: '#/components/schemas/AllowedOrigins'}
        metadata: {$ref: '#/components/schemas/Metadata'}
        quota: {$ref: '#/components/schemas/KeyQuota'}
    KeyChange:
      type: object
      additionalProperties: false
      properties:
        account: {type: string, description: 'Required of a new key. Like type and environment, it cannot change.'}
        name: {type: string}
        type:
          type: string
          enum: [secret, publishable]
        environment:
          type: string
          enum: [live, sandbox]
        scopes:
          type: array
          items: {type: string}
        role: {type: string}
        limits:
          type: array
          items: {$ref: '#/components/schemas/Limit'}
          nullable: true
        expires_at: {type: string, format: date-time, nullable: true}
        allowed_ips: {$ref: '#/components/schemas/AllowedIPs'}
        allowed_origins: {$ref: '#/components/schemas/AllowedOrigins'}
        metadata: {$ref: '#/components/schemas/Metadata'}
        quota: {$ref: '#/components/schemas/KeyQuota'}
    Rotation:
      type: object
      additionalProperties: false
      properties:
        overlap: {$ref: '#/components/schemas/Duration'}
    KeyRow:
      type: object
      additionalProperties: false
      required: [key_hash, account, type, environment]
      properties:
        key_hash: {type: string, description: The SHA-256 of the key., pattern: '^[0-9a-fA-F]{64}$'}
        account: {type: string}
        name: {type: string}
        type:
          type: string
          enum: [secret, publishable]
        environment:
          type: string
          enum: [live, sandbox]
        scopes:
          type: array
          items: {type: string}
        active: {type: boolean, description: 'If false, the key is revoked.'}
        expires_at: {type: string, format: date-time}
        line: {type: integer, format: int64, description: What an error calls the row.}
    KeysImported:
      type: object
      required: [dry_run, added, revoked, unchanged, differing, new_accounts]
      properties:
        dry_run: {type: boolean}
        added: {type: integer, format: int64}
        revoked: {type: integer, format: int64}
        unchanged: {type: integer, format: int64}
        differing: {type: integer, format: int64, description: Unchanged keys whose rows have other scopes or another expiry.}
        new_accounts: {type: integer, format: int64, description: Accounts of the added keys that had no record.}
    NewSession:
      type: object
      additionalProperties: false
      required: [account, subject]
      properties:
        account: {type: string}
        subject: {type: string}
        role: {type: string}
        scopes:
          type: array
          items: {type: string}
        ttl: {$ref: '#/components/schemas/Duration'}
    Session:
      type: object
      required: [id, token, expires_at]
      properties:
        id: {type: string}
        token: {type: string, description: Shown only now.}
        expires_at: {type: string, format: date-time}
    Window:
      type: object
      required: [name, by, requests, window, remaining, reset_at]
      properties:
        name: {type: string, description: That of the api_limit directive.}
        by:
          type: string
          enum: [key, account, plan, ip]
        environment:
          type: string
          enum: [live, sandbox]
        publishable: {type: boolean, description: The window counts only the account's publishable keys.}
        requests: {type: integer, format: int64}
        window: {$ref: '#/components/schemas/Duration'}
        remaining: {type: integer, format: int64}
        reset_at: {type: string, format: date-time, nullable: true}
    Operation:
      type: object
      required: [id, state, account, idempotency_key, method, path, request_id, started_at, key_id, charged]
      properties:
        key_id: {type: string}
        charged: {type: integer, format: int64}
        id: {type: string}
        state:
          type: string
          enum: [unknown, done]
        account: {type: string}
        idempotency_key: {type: string}
        method: {type: string}
        path: {type: string}
        request_id: {type: string}
        started_at: {type: string, format: date-time}
    Block:
      type: object
      required: [id, kind, value, soft, expires_at]
      properties:
        id: {type: string}
        kind:
          type: string
          enum: [ip, agent, user, caller]
        value: {type: string}
        soft: {type: boolean, description: Made by a guard.}
        expires_at: {type: string, format: date-time, nullable: true}
    NewBlock:
      type: object
      additionalProperties: false
      required: [kind]
      properties:
        kind:
          type: string
          enum: [ip, agent, user]
        value: {type: string}
        values:
          type: array
          items: {type: string}
          description: Up to 2,000, in place of value.
        ttl: {$ref: '#/components/schemas/Duration'}
    Added:
      type: object
      required: [added]
      properties:
        added: {type: integer, format: int64}
    Shadow:
      type: object
      required: [enabled, counts]
      properties:
        enabled: {type: boolean}
        counts:
          type: object
          description: By rule, over 24 hours.
          additionalProperties: {type: integer, format: int64}
    ShadowChange:
      type: object
      additionalProperties: false
      required: [enabled]
      properties:
        enabled: {type: boolean}
    ShadowEvent:
      type: object
      required: [time, rule, action, account, ip, method, path, request_id]
      properties:
        time: {type: string, format: date-time}
        rule: {type: string}
        action:
          type: string
          enum: [throttle, refuse]
        account: {type: string}
        ip: {type: string}
        method: {type: string}
        path: {type: string}
        request_id: {type: string}
    Events:
      type: object
      required: [pending, dead, oldest_age, sinks]
      properties:
        pending: {type: integer, format: int64}
        dead: {type: integer, format: int64}
        oldest_age: {$ref: '#/components/schemas/Duration'}
        sinks:
          type: array
          items:
            type: object
            required: [name, pending, dead, oldest_age]
            properties:
              name: {type: string}
              pending: {type: integer, format: int64}
              dead: {type: integer, format: int64}
              oldest_age: {$ref: '#/components/schemas/Duration'}
    DeadLetter:
      type: object
      required: [sink, reason, rejections, event]
      properties:
        sink: {type: string}
        reason: {type: string}
        rejections: {type: integer, format: int64}
        event:
          type: object
          required: [specversion, id, source, type, time, datacontenttype, data]
          properties:
            specversion: {type: string}
            id: {type: string}
            source: {type: string}
            type: {type: string}
            subject: {type: string}
            time: {type: string, format: date-time}
            datacontenttype: {type: string}
            data: {type: object}
    Redrive:
      type: object
      additionalProperties: false
      properties:
        sink: {type: string}
        id: {type: string}
    Redriven:
      type: object
      required: [redriven]
      properties:
        redriven: {type: integer, format: int64}
    Health:
      type: object
      required: [status, store, warnings, unsettled, room, events, unreported, import]
      properties:
        status:
          type: string
          enum: [ok, unavailable]
        store: {type: string}
        error: {type: string}
        warnings:
          type: array
          items: {type: string}
        unsettled: {type: integer, format: int64}
        room:
          type: object
          description: How full the store is, or a Cluster's fullest primary, and whose responses take the most of it.
          required: [used_bytes, max_bytes, largest]
          properties:
            used_bytes: {type: integer, format: int64}
            max_bytes: {type: integer, format: int64, nullable: true}
            largest:
              type: array
              items:
                type: object
                required: [owner, account, bytes]
                properties:
                  owner: {type: string, description: "An account, its publishable keys, or an address."}
                  account: {type: string, description: Empty for an address.}
                  bytes: {type: integer, format: int64}
        events:
          allOf:
          - {$ref: '#/components/schemas/Events'}
          nullable: true
        unreported:
          type: object
          nullable: true
          required: [reports, amount, stuck, oldest_age]
          properties:
            reports: {type: integer, format: int64}
            amount: {type: integer, format: int64}
            stuck: {type: integer, format: int64}
            oldest_age: {type: string}
        import:
          type: object
          required: [done, total]
          properties:
            done: {type: integer, format: int64}
            total: {type: integer, format: int64}
          nullable: true
    Imported:
      type: object
      required: [written, accounts, keys, invoices, sessions, ledgers, operations, blocks, events, warnings]
      properties:
        written: {type: boolean, description: False if the store had taken this export already.}
        accounts: {type: integer, format: int64}
        keys: {type: integer, format: int64}
        invoices: {type: integer, format: int64}
        sessions: {type: integer, format: int64}
        ledgers: {type: integer, format: int64}
        operations: {type: integer, format: int64}
        blocks: {type: integer, format: int64}
        events: {type: integer, format: int64}
        warnings:
          type: array
          items: {type: string}
    PastGrant:
      type: object
      required: [id, amount, note, created_at]
      properties:
        id: {type: string}
        amount: {type: integer, format: int64}
        note: {type: string}
        created_at: {type: string, format: date-time, nullable: true}
    AccountUsage:
      type: object
      required: [account, plan, used, from_quota, from_credits, postpaid, sandbox_used]
      properties:
        account: {type: string}
        plan: {type: string}
        used: {type: integer, format: int64}
        from_quota: {type: integer, format: int64}
        from_credits: {type: integer, format: int64}
        postpaid: {type: integer, format: int64}
        sandbox_used: {type: integer, format: int64}
    KeyUsage:
      type: object
      required: [key_id, name, used, sandbox_used]
      properties:
        key_id: {type: string, description: Empty in the row of what no key accounts for.}
        name: {type: string}
        used: {type: integer, format: int64}
        sandbox_used: {type: integer, format: int64}
    KeyQuota:
      type: object
      description: A cap on what a key spends of its account's funds.
      nullable: true
      required: [amount, per]
      properties:
        amount: {type: integer, format: int64}
        per: {type: string, enum: [day, month]}
    OpenSession:
      type: object
      required: [id, account, subject, role, scopes, expires_at]
      properties:
        id: {type: string}
        account: {type: string}
        subject: {type: string}
        role: {type: string}
        scopes: {type: array, items: {type: string}}
        expires_at: {type: string, format: date-time}
    ResponsesDropped:
      type: object
      required: [account, dropped, freed_bytes]
      properties:
        account: {type: string}
        dropped: {type: integer, format: int64}
        freed_bytes: {type: integer, format: int64}
    SessionsDeleted:
      type: object
      required: [deleted]
      properties:
        deleted: {type: integer, format: int64}
    Resolution:
      type: object
      additionalProperties: false
      required: [status]
      properties:
        status: {type: integer, minimum: 200, maximum: 599}
        headers:
          type: object
          additionalProperties:
            oneOf: [{type: string}, {type: array, items: {type: string}}]
        body: {type: string}
        cost: {type: integer, format: int64}
    RefusedRequest:
      type: object
      required: [time, request_id, status, code, message, account, key_id, subject, ip, method, path]
      properties:
        time: {type: string, format: date-time}
        request_id: {type: string}
        status: {type: integer}
        code: {type: string}
        message: {type: string}
        account: {type: string}
        key_id: {type: string}
        subject: {type: string}
        ip: {type: string}
        method: {type: string}
        path: {type: string}
    AuditEntry:
      type: object
      required: [id, time, action, account, target, actor]
      properties:
        id: {type: string}
        time: {type: string, format: date-time}
        action: {type: string, description: The route., example: POST /keys}
        account: {type: string, description: 'Once it is erased, sha256: and the digest of its ID.'}
        target: {type: string}
        made: {type: string, description: The key that a rotation made.}
        details: {type: object}
        actor: {$ref: '#/components/schemas/Actor'}
    Actor:
      type: object
      required: [via]
      properties:
        via: {type: string, enum: [admin_endpoint, api_admin, console, portal]}
        account: {type: string}
        key_id: {type: string}
        subject: {type: string}
        ip: {type: string}
        request_id: {type: string}
    Empty:
      type: object
      additionalProperties: false
    Checkout:
      type: object
      additionalProperties: false
      required: [success_url]
      properties:
        plan: {type: string}
        pack: {type: string}
        price: {type: string}
        guest: {type: boolean}
        success_url: {type: string}
        cancel_url: {type: string}
    BillingPortal:
      type: object
      additionalProperties: false
      required: [return_url]
      properties:
        return_url: {type: string}
    StripePage:
      type: object
      required: [url]
      properties:
        url: {type: string}
    Sync:
      type: object
      additionalProperties: false
      properties:
        cursor: {type: string}
        create_accounts: {type: boolean}
    Synced:
      type: object
      required: [read, mended, linked, unlinked, warnings, next]
      properties:
        read: {type: integer, format: int64}
        mended: {type: integer, format: int64}
        linked: {type: integer, format: int64}
        unlinked: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}}
        next: {type: string, description: 'The cursor from which to go on, or empty at the end.'}
    Report:
      type: object
      required: [id, account, amount, since, state, customer, attempts, error]
      properties:
        id: {type: string}
        account: {type: string}
        amount: {type: integer, format: int64}
        since: {type: string, format: date-time}
        state: {type: string, enum: [waiting, no_customer, no_subscription, rejected, unknown]}
        customer: {type: string}
        attempts: {type: integer, format: int64}
        error: {type: string}
    Subscription:
      type: object
      required: [id, status, prices]
      properties:
        id: {type: string}
        status: {type: string}
        prices: {type: array, items: {type: string}}
    NewLink:
      type: object
      additionalProperties: false
      properties:
        subject: {type: string}
    Link:
      type: object
      required: [path, url, expires_at]
      properties:
        path: {type: string}
        url: {type: string}
        expires_at: {type: string, format: date-time}
    Summary:
      type: object
      required: [days, top, accounts, as_of]
      properties:
        days: {type: array, items: {$ref: '#/components/schemas/Day'}}
        top: {type: array, items: {$ref: '#/components/schemas/AccountUsage'}}
        accounts: {type: integer, format: int64}
        as_of: {type: string, format: date-time}
    Day:
      type: object
      required: [date, used, from_quota, from_credits, postpaid, sandbox_used]
      properties:
        date: {type: string, format: date}
        used: {type: integer, format: int64}
        from_quota: {type: integer, format: int64}
        from_credits: {type: integer, format: int64}
        postpaid: {type: integer, format: int64}
        sandbox_used: {type: integer, format: int64}
