package clickhouse

import (
	"errors"
	"fmt"
	"strings"

	ch "github.com/ClickHouse/clickhouse-go/v2"
)

// The server's errors that are acted on.
const (
	codeUnknownTable    = 60
	codeUnknownDatabase = 81
	codeTooLargeToDrop  = 359
)

// hasCode also reads the text, which is all that some servers send over HTTP.
func hasCode(err error, code int32) bool {
	if exception, ok := errors.AsType[*ch.Exception](err); ok {
		return exception.Code == code
	}
	return err != nil && (strings.Contains(err.Error(), fmt.Sprintf("Code: %d.", code)) || strings.Contains(err.Error(), fmt.Sprintf("Code: %d,", code)))
}
