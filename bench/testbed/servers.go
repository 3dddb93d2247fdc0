package testbed

import (
	"fmt"
	"os"
	"path/filepath"
)

// StartRedis runs a Redis that keeps nothing on disk, and returns its address.
func StartRedis(dir, cpu string) (*Process, string, error) {
	addr, port, err := FreeAddr()
	if err != nil {
		return nil, "", err
	}
	p, err := Start(Command{
		Args: []string{"redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--appendonly", "no"},
		Dir:  dir, Addr: addr, CPU: cpu,
	})
	return p, addr, err
}

const clickHouseConfig = `<yandex>
	<logger><level>warning</level><console>1</console></logger>
	<listen_host>127.0.0.1</listen_host>
	<tcp_port>%[1]s</tcp_port>
	<path>%[2]s/data/</path>
	<tmp_path>%[2]s/tmp/</tmp_path>
	<users_config>%[2]s/users.xml</users_config>
	<mark_cache_size>268435456</mark_cache_size>
	%[3]s
</yandex>`

const clickHouseUsers = `<yandex>
	<profiles><default/><reader><readonly>1</readonly></reader></profiles>
	<quotas><default/></quotas>
	<users><default>
		<password/><profile>default</profile><quota>default</quota>
		<networks><ip>127.0.0.1</ip></networks>
	</default><guarded>
		<password>s3cret/@word</password><profile>default</profile><quota>default</quota>
		<networks><ip>127.0.0.1</ip></networks>
	</guarded><reader>
		<password/><profile>reader</profile><quota>default</quota>
		<networks><ip>127.0.0.1</ip></networks>
	</reader></users>
</yandex>`

// StartClickHouse runs a ClickHouse with its data in dir, and returns the
// address of its native protocol.
func StartClickHouse(dir, cpu string) (*Process, string, error) {
	addr, port, err := FreeAddr()
	if err != nil {
		return nil, "", err
	}
	p, err := StartClickHouseOn(dir, cpu, port, "")
	return p, addr, err
}

// StartClickHouseOn runs one on a given port, with more elements for its configuration.
func StartClickHouseOn(dir, cpu, port, more string) (*Process, error) {
	config := filepath.Join(dir, "config.xml")
	if err := os.WriteFile(config, fmt.Appendf(nil, clickHouseConfig, port, dir, more), 0o600); err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(dir, "users.xml"), []byte(clickHouseUsers), 0o600); err != nil {
		return nil, err
	}
	return Start(Command{
		Args: []string{"clickhouse-server", "--config-file=" + config},
		Env:  []string{"CLICKHOUSE_WATCHDOG_ENABLE=0"}, // newer servers would fork, and outlive Kill
		Dir:  dir, Addr: "127.0.0.1:" + port, CPU: cpu,
	})
}
