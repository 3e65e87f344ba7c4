package congestion

// TunedBy lists, for each tuning setting of the configuration file, the
// controllers whose sending it changes.
var TunedBy = map[string][]string{
	"profile":      {Default},
	"confidence":   {Default, "sprout-classic"},
	"delay_budget": {Default},
	"delta":        {"copa"},
	"remy_table":   {"remy"},
}
