// Package logs works with Caddy's logs: it writes to them across reloads, and finds out what they would print.
package logs

import (
	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Lasting returns a log for what outlives the config that made it, and that config's log.
func Lasting() *zap.Logger { return zap.New(currentLog{}).Named("tollgate") }

// currentLog writes to the default log of whichever config is running.
type currentLog struct{ fields []zapcore.Field }

func (currentLog) Enabled(level zapcore.Level) bool { return caddy.Log().Core().Enabled(level) }

func (l currentLog) With(fields []zapcore.Field) zapcore.Core {
	return currentLog{append(fields[:len(fields):len(fields)], l.fields...)}
}

func (l currentLog) Check(e zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	return caddy.Log().Core().With(l.fields).Check(e, checked)
}

func (l currentLog) Write(e zapcore.Entry, fields []zapcore.Field) error {
	return caddy.Log().Core().With(l.fields).Write(e, fields)
}

func (currentLog) Sync() error { return caddy.Log().Sync() }
