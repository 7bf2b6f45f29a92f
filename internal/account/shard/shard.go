// Package shard places stored things. Everything that must commit together
// has one owner, usually an account, and so one shard.
//
// The mapping is part of the stored format: it cannot change without a migration.
package shard

import "hash/crc32"

// Count is the number of shards.
const Count = 256

// Shard is one of Count groups. On Redis Cluster each has its own hash tag.
type Shard uint8

// Stripe is a 256th of a shard. Caches are invalidated a stripe at a time.
type Stripe uint16

// Of returns the shard of an owner.
func Of(owner string) Shard { return StripeOf(owner).Shard() }

// StripeOf returns the stripe of an owner.
func StripeOf(owner string) Stripe { return Stripe(crc32.ChecksumIEEE([]byte(owner)) >> 16) }

// Shard returns the shard that the stripe is part of.
func (s Stripe) Shard() Shard { return Shard(s >> 8) }
