//go:build !linux

package redis

import goredis "github.com/redis/go-redis/v9"

func stepAsideFor(client *goredis.Client) *goredis.Client { return client }
