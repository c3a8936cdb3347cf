// Package failover lets a script tell which master it runs on. A promoted replica may have missed
// a delete, and a subscription that was left on the old master may have missed a message.
package failover

import "github.com/redis/go-redis/v9"

// Prelude returns Lua that sets the local `server`. For a Sentinel or Cluster client it is the start
// of the replication ID, which changes at each promotion. For any other it is empty, and needs no INFO.
func Prelude(client redis.UniversalClient) string {
	single, isSingle := client.(*redis.Client)
	_, isCluster := client.(*redis.ClusterClient)
	// That address is how go-redis marks a Sentinel client.
	if !isCluster && (!isSingle || single.Options().Addr != "FailoverClient") {
		return "local server = ''\n"
	}
	return `
local replication = redis.call('INFO', 'replication')
if not string.find(replication, 'role:master') then return redis.error_reply('READONLY this server is no longer the master') end
local server = string.sub(string.match(replication, 'master_replid:(%x+)'), 1, 8)
`
}
