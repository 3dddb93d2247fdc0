// Package input holds the fields that several control calls share. The
// framework skips an embedded struct that is not exported, and here being
// exported promises nothing.
package input

// Paging selects a page.
type Paging struct {
	Cursor string `query:"cursor" maxLength:"256" doc:"The next_cursor of the page before."`
	Limit  int    `query:"limit" default:"100" minimum:"1" maximum:"1000"`
}

// Days are a range of whole UTC days.
type Days struct {
	From string `query:"from" doc:"The first UTC day, as 2027-03-01. By default the start of the month."`
	To   string `query:"to" doc:"The day after the last. By default the end of the current month."`
}

// Formatted lets a caller choose CSV.
type Formatted struct {
	Format string `query:"format" enum:"json,csv" default:"json" doc:"csv has every row, whatever the limit."`
}

// A Listing selects a page of records, or all of them as CSV.
type Listing struct {
	Org string `query:"org" maxLength:"128" doc:"All orgs by default."`
	Paging
	Formatted
}

// HoldingPath names a holding.
type HoldingPath struct {
	Org   string `path:"org"`
	Meter string `path:"meter"`
	Name  string `path:"name"`
}

// LinkTerms are what every link takes.
type LinkTerms struct {
	BaseURL   string `json:"base_url,omitempty" maxLength:"500" doc:"Where browsers reach the listener, such as https://api.example.com. Without it the link is only a path."`
	ExpiresIn int    `json:"expires_in,omitempty" minimum:"1" maximum:"86400" doc:"Seconds: by default 600 to sign in, and 1800 for a customer's page."`
}
