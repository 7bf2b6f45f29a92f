package ops

import "reflect"

// Routes is the table of the admin API. The server, the commands, the audit and docs/openapi.yaml all
// follow it. After a change to it, or to a type that it leads to, run `make openapi`.
var Routes = []Route{
	{
		Method: "GET", Path: "/accounts", Func: funcOf((*Service).ListAccounts),
		Name:    "listAccounts",
		Summary: "Lists the stored accounts, or finds any",
	},
	{
		Method: "GET", Path: "/accounts/{id}", Func: funcOf((*Service).GetAccount),
		Name:    "getAccount",
		Summary: "Shows an account",
	},
	{
		Method: "PUT", Path: "/accounts/{id}", Func: funcOf((*Service).PutAccount),
		Name:      "putAccount",
		Summary:   "Creates or replaces an account",
		AuditName: "Set up an account",
	},
	{
		Method: "PATCH", Path: "/accounts/{id}", Func: funcOf((*Service).UpdateAccount),
		Name:      "updateAccount",
		Summary:   "Changes what is given of an account",
		AuditName: "Changed an account",
	},
	{
		Method: "DELETE", Path: "/accounts/{id}", Func: funcOf((*Service).EraseAccount),
		Name:      "eraseAccount",
		Summary:   "Erases an account, for good",
		AuditName: "Erased an account",
	},
	{
		Method: "DELETE", Path: "/accounts/{id}/responses", Func: funcOf((*Service).DropResponses),
		Name:      "dropResponses",
		Summary:   "Drops the bodies of an account's stored responses, and keeps their idempotency keys taken",
		AuditName: "Dropped stored responses",
	},
	{
		Method: "GET", Path: "/accounts/{id}/invoices", Func: funcOf((*Service).ListInvoices),
		Name:    "listInvoices",
		Summary: "Lists an account's invoices",
	},
	{
		Method: "PUT", Path: "/accounts/{id}/invoices/{invoice}", Func: funcOf((*Service).PutInvoice),
		Name:      "putInvoice",
		Summary:   "Records an invoice",
		AuditName: "Recorded an invoice",
	},
	{
		Method: "POST", Path: "/accounts/{id}/credits", Func: funcOf((*Service).GrantCredits),
		Name:      "addCredits",
		Summary:   "Adds credits, once for each ID",
		AuditName: "Granted credits",
	},
	{
		Method: "GET", Path: "/accounts/{id}/credits", Func: funcOf((*Service).ListGrants),
		Name:    "listCredits",
		Summary: "Lists an account's grants, latest first",
	},
	{
		Method: "GET", Path: "/accounts/{id}/usage", Func: funcOf((*Service).GetUsage),
		Name:    "getUsage",
		Summary: "Shows usage, quota, credits and debt",
	},
	{
		Method: "GET", Path: "/usage", Func: funcOf((*Service).RankUsage),
		Name:    "listUsage",
		Summary: "Lists the accounts that have usage, most used first",
	},
	{
		Method: "GET", Path: "/usage/summary", Func: funcOf((*Service).SummarizeUsage),
		Name:    "summarizeUsage",
		Summary: "Sums the usage of all accounts in the last 30 days",
	},
	{
		Method: "GET", Path: "/statements", Func: funcOf((*Service).ListStatements),
		Name:    "listStatements",
		Summary: "Lists what became of each account's credits in a month",
	},

	{
		Method: "POST", Path: "/accounts/{id}/checkout", Func: funcOf((*Service).CreateCheckout),
		Name:      "createCheckout",
		Summary:   "Makes a page in Stripe on which an account can buy a plan or a pack",
		AuditName: "Began a checkout",
	},
	{
		Method: "POST", Path: "/accounts/{id}/billing_portal", Func: funcOf((*Service).OpenBillingPortal),
		Name:      "createBillingPortal",
		Summary:   "Makes a page in Stripe for an account's cards, invoices and subscription",
		AuditName: "Opened Stripe's portal",
	},
	{
		Method: "POST", Path: "/accounts/{id}/reports/{report}/resend", Func: funcOf((*Service).ResendReport),
		Name:      "resendReport",
		Summary:   "Sends a report of usage again",
		AuditName: "Sent usage to Stripe again",
	},
	{
		Method: "DELETE", Path: "/accounts/{id}/reports/{report}", Func: funcOf((*Service).DismissReport),
		Name:      "dismissReport",
		Summary:   "Forgets a report of usage",
		AuditName: "Dismissed unreported usage",
	},
	{
		Method: "GET", Path: "/stripe/reports", Func: funcOf((*Service).ListReports),
		Name:    "listReports",
		Summary: "Lists the postpaid usage that Stripe is not known to have",
	},
	{
		Method: "POST", Path: "/stripe/sync", Func: funcOf((*Service).SyncStripe),
		Name:      "syncStripe",
		Summary:   "Reads Stripe, and mends what was missed",
		AuditName: "Synced with Stripe",
	},

	{
		Method: "POST", Path: "/accounts/{id}/portal_link", Func: funcOf((*Service).CreatePortalLink),
		Name:      "createPortalLink",
		Summary:   "Makes a link that signs one person in to an account's portal",
		AuditName: "Made a portal link",
	},
	{
		Method: "POST", Path: "/console_link", Func: funcOf((*Service).CreateConsoleLink),
		Name:      "createConsoleLink",
		Summary:   "Makes a link that signs one person in to the console",
		AuditName: "Made a console link",
	},

	{
		Method: "POST", Path: "/keys", Func: funcOf((*Service).CreateKey),
		Name:      "createKey",
		Summary:   "Makes a key",
		AuditName: "Made a key",
		Creates:   true,
	},
	{
		Method: "GET", Path: "/keys", Func: funcOf((*Service).ListKeys),
		Name:    "listKeys",
		Summary: "Lists keys",
	},
	{
		Method: "GET", Path: "/keys/{id}", Func: funcOf((*Service).GetKey),
		Name:    "getKey",
		Summary: "Shows a key",
	},
	{
		Method: "PATCH", Path: "/keys/{id}", Func: funcOf((*Service).UpdateKey),
		Name:      "updateKey",
		Summary:   "Changes what is given of a key",
		AuditName: "Changed a key",
	},
	{
		Method: "DELETE", Path: "/keys/{id}", Func: funcOf((*Service).RevokeKey),
		Name:      "revokeKey",
		Summary:   "Revokes a key, for good",
		AuditName: "Revoked a key",
	},
	{
		Method: "POST", Path: "/keys/{id}/rotate", Func: funcOf((*Service).RotateKey),
		Name:      "rotateKey",
		Summary:   "Makes a key's successor",
		AuditName: "Rotated a key",
		Creates:   true,
	},
	{
		Method: "POST", Path: "/keys/import", Func: funcOf((*Service).ImportKeys),
		Name:      "importKeys",
		Summary:   "Brings in keys by their hashes, one on each line",
		AuditName: "Imported keys",
		Upload:    &Upload{MaxBytes: 1 << 30, Line: reflect.TypeFor[KeyRow]()},
	},

	{
		Method: "POST", Path: "/sessions", Func: funcOf((*Service).CreateSession),
		Name:      "createSession",
		Summary:   "Makes a session",
		AuditName: "Made a session",
		Creates:   true,
	},
	{
		Method: "GET", Path: "/sessions", Func: funcOf((*Service).ListSessions),
		Name:    "listSessions",
		Summary: "Lists an account's sessions",
	},
	{
		Method: "DELETE", Path: "/sessions", Func: funcOf((*Service).DeleteSessions),
		Name:      "deleteSessions",
		Summary:   "Ends the sessions of an account, or of one of its users",
		AuditName: "Ended sessions",
	},
	{
		Method: "DELETE", Path: "/sessions/{id}", Func: funcOf((*Service).DeleteSession),
		Name:      "deleteSession",
		Summary:   "Ends a session",
		AuditName: "Ended a session",
	},

	{
		Method: "GET", Path: "/limits", Func: funcOf((*Service).GetLimits),
		Name:    "getLimits",
		Summary: "Shows the windows of one key, account or address",
	},
	{
		Method: "DELETE", Path: "/limits", Func: funcOf((*Service).ResetLimits),
		Name:      "resetLimits",
		Summary:   "Empties the windows of one key, account or address",
		AuditName: "Reset rate limits",
	},

	{
		Method: "GET", Path: "/operations", Func: funcOf((*Service).ListOperations),
		Name:    "listOperations",
		Summary: "Lists keyed requests whose outcome is unknown",
	},
	{
		Method: "PUT", Path: "/operations/{id}", Func: funcOf((*Service).ResolveOperation),
		Name:      "resolveOperation",
		Summary:   "Gives a keyed request whose outcome is unknown the response that its retries get",
		AuditName: "Gave an operation its response",
	},
	{
		Method: "DELETE", Path: "/operations/{id}", Func: funcOf((*Service).FreeOperation),
		Name:      "deleteOperation",
		Summary:   "Frees the key of a request whose outcome is unknown",
		AuditName: "Freed an idempotency key",
	},

	{
		Method: "GET", Path: "/refusals", Func: funcOf((*Service).ListRefusals),
		Name:    "listRefusals",
		Summary: "Lists refused requests, latest first",
	},
	{
		Method: "GET", Path: "/audit", Func: funcOf((*Service).ListAudit),
		Name:    "listAudit",
		Summary: "Lists admin changes, latest first",
	},

	{
		Method: "GET", Path: "/blocks", Func: funcOf((*Service).ListBlocks),
		Name:    "listBlocks",
		Summary: "Lists blocks",
	},
	{
		Method: "POST", Path: "/blocks", Func: funcOf((*Service).AddBlocks),
		Name:      "addBlocks",
		Summary:   "Adds a block, or many",
		AuditName: "Added a block",
		Creates:   true,
	},
	{
		Method: "DELETE", Path: "/blocks/{id}", Func: funcOf((*Service).LiftBlock),
		Name:      "deleteBlock",
		Summary:   "Lifts a block",
		AuditName: "Lifted a block",
	},
	{
		Method: "GET", Path: "/shadow", Func: funcOf((*Service).GetShadow),
		Name:    "getShadow",
		Summary: "Shows shadow mode",
	},
	{
		Method: "PUT", Path: "/shadow", Func: funcOf((*Service).SwitchShadow),
		Name:      "putShadow",
		Summary:   "Switches shadow mode",
		AuditName: "Switched shadow mode",
	},
	{
		Method: "GET", Path: "/shadow/events", Func: funcOf((*Service).ListShadowEvents),
		Name:    "listShadowEvents",
		Summary: "Lists what shadow mode has let through",
	},

	{
		Method: "GET", Path: "/events", Func: funcOf((*Service).GetEvents),
		Name:    "getEvents",
		Summary: "Shows the outbox",
	},
	{
		Method: "GET", Path: "/events/dead", Func: funcOf((*Service).ListDeadLetters),
		Name:    "listDeadLetters",
		Summary: "Lists dead letters",
	},
	{
		Method: "POST", Path: "/events/redrive", Func: funcOf((*Service).RedriveEvents),
		Name:      "redriveEvents",
		Summary:   "Sends dead letters again",
		AuditName: "Sent dead letters again",
	},

	{
		Method: "GET", Path: "/health", Func: funcOf((*Service).GetHealth),
		Name:    "getHealth",
		Summary: "Tries the store",
	},
	{
		Method: "GET", Path: "/export", Func: funcOf((*Service).Export),
		Name:    "export",
		Summary: "Streams everything durable",
	},
	{
		Method: "POST", Path: "/import", Func: funcOf((*Service).Import),
		Name:      "import",
		Summary:   "Reads an export into an empty store",
		AuditName: "Imported an export",
		Upload:    &Upload{MaxBytes: 256 << 30},
	},
}
