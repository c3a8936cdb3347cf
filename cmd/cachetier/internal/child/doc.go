// Package child keeps the processes that we start from outliving us.
package child
