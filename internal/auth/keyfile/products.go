package keyfile

import "slices"

// product is a system whose exports are known. Names here are as fold gives them.
type product struct {
	// signs are names that only its exports have. Each is a set, of which all must be there.
	signs [][]string
	// columns lists its names for each of ours. A row's first that is not empty counts.
	columns [columnCount][]string
	// harmless are names that look like a status, and are none. Each covers what is nested in it.
	harmless []string
	// secondFactors are set on a row whose key is not all that its caller must show.
	secondFactors []string
	// neverAtZero says that an expiry of 0 is none, and countsDown that ttl is in seconds from the export.
	neverAtZero, countsDown bool
	advice                  string
}

// anyProduct has the names that mean the same wherever they are.
var anyProduct = product{columns: [columnCount][]string{
	colKey:     {"apikey", "token", "apitoken", "accesstoken", "secret", "secretkey"},
	colHash:    {"hash", "hashedkey", "apikeyhash", "tokenhash", "hashedtoken", "keysha256", "sha256"},
	colAccount: {"accountid"},
	colScopes:  {"scope"},
}}

var apiGateway = product{
	signs: [][]string{
		{"name", "usageplanids"}, {"name", "stagekeys"},
		{"name", "enabled", "createddate"}, {"name", "key", "description", "enabled"},
	},
	columns:  [columnCount][]string{colKey: {"value"}, colAccount: {"name"}},
	harmless: []string{"tags"},
	advice:   `API Gateway's clients send their keys in X-Api-Key, so give api_auth the option "header X-Api-Key"`,
}

var kong = product{
	signs: [][]string{{"key", "consumer"}, {"key", "consumerid"}, {"key", "consumer.id"}},
	columns: [columnCount][]string{
		colAccount: {"consumer.username", "consumer.id", "consumerid", "consumer"}, colExpiresAt: {"ttl"},
	},
	countsDown: true,
	advice: `Kong's clients send their keys as apikey, unless key_names says otherwise, ` +
		`so give api_auth the options "header apikey" and "query apikey"`,
}

// liteLLMConsole is the team of the logins to LiteLLM's own console, which are no customer's keys.
const liteLLMConsole = "litellm-dashboard"

var liteLLM = product{
	signs:    [][]string{{"token", "keyalias"}, {"token", "keyname", "spend"}},
	columns:  [columnCount][]string{colHash: {"token"}, colAccount: {"teamid", "userid"}, colName: {"keyalias"}},
	harmless: []string{"metadata", "config", "permissions", "objectpermission", "routersettings", "litellmbudgettable"},
}

var sanctum = product{
	signs: [][]string{{"token", "tokenableid"}},
	columns: [columnCount][]string{
		colHash: {"token"}, colAccount: {"tokenableid"}, colScopes: {"abilities"}, colOwnerKind: {"tokenabletype"},
	},
}

var tyk = product{
	signs: [][]string{
		{"isinactive", "orgid"}, {"isinactive", "accessrights"}, {"data.isinactive"}, {"session.isinactive"},
	},
	columns: [columnCount][]string{
		colKey: {"keyid"},
		// Not org_id, which is the operator's own, and so the same for every customer.
		colAccount: {"alias", "data.alias", "session.alias", "metadata.tykdeveloperid", "data.metadata.tykdeveloperid"},
	},
	secondFactors: inTykSession(
		"basicauthdata.password", "basicauthdata.hashtype", "jwtdata.secret",
		"hmacenabled", "enablehttpsignaturevalidation", "certificate"),
	harmless: inTykSession(
		"hmacenabled", "enabledetailedrecording", "enabledetailrecording", "enablehttpsignaturevalidation",
		"dataexpires", "idextractordeadline", "postexpiryaction", "postexpirygraceperiod",
		"accessrights", "metadata", "smoothing", "apimodel"),
	neverAtZero: true,
	advice: `Tyk's clients send their keys in Authorization with no scheme, ` +
		`so give api_auth the option "scheme none"`,
}

var unkey = product{
	signs: [][]string{
		{"identity.externalid"}, {"hash", "externalid"}, {"hash", "ownerid"}, {"hash", "keyauthid"},
		{"keyid", "start"}, {"hash", "enabled", "expires"},
	},
	columns: [columnCount][]string{
		colKey: {"plaintext"}, colHash: {"hash"}, colScopes: {"permissions"},
		colAccount: {"identity.externalid", "externalid", "ownerid", "identityid"},
	},
	harmless: []string{"meta", "identity.meta"},
}

// inTykSession returns names as they are in a bare session, and in each of the ways that Tyk wraps one.
func inTykSession(names ...string) (all []string) {
	for _, prefix := range []string{"", "data.", "session."} {
		for _, name := range names {
			all = append(all, prefix+name)
		}
	}
	return all
}

// productOf returns the product whose export has these names.
func productOf(names []string) *product {
	lacks := func(name string) bool { return !slices.Contains(names, name) }
	for _, p := range []*product{&sanctum, &liteLLM, &tyk, &unkey, &apiGateway, &kong} {
		if slices.ContainsFunc(p.signs, func(sign []string) bool { return !slices.ContainsFunc(sign, lacks) }) {
			return p
		}
	}
	return &anyProduct
}
