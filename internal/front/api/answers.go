package api

import "github.com/caddy-tollgate/tollgate/internal/ops"

// Routes is ops.Routes, for the tests that name it here.
var Routes = ops.Routes

// Page is ops.Page, for the tests that name it here.
type Page[T any] = ops.Page[T]

// The answers of the API, for the tests that name them here.
//
//nolint:revive // each is described in ops
type (
	Account          = ops.Account
	AccountUsage     = ops.AccountUsage
	Balance          = ops.Balance
	Block            = ops.Block
	Day              = ops.Day
	Health           = ops.Health
	Key              = ops.Key
	Link             = ops.Link
	OpenSession      = ops.OpenSession
	Operation        = ops.Operation
	PastGrant        = ops.PastGrant
	Report           = ops.Report
	ResponsesDropped = ops.ResponsesDropped
	Session          = ops.Session
	StripePage       = ops.StripePage
	Tally            = ops.Tally
	Usage            = ops.Usage
)
