//! Every operation: its id, its route, its function and what it is for. One that changes something also has what a
//! page says when it is done, and its words for the audit log.

use super::operation::Audit::{After, AsCommand, Batched, Before};
use super::{Operation as Op, accounts, audiences, audit, billing, delivery, drains, figures, links, logins, network};
use super::{page_check, plan, pool_drains, pools, prefills, published, shifts, tokens, traffic};

#[rustfmt::skip]
pub fn all() -> Vec<Op> {
    vec![
        Op::new("overview", "GET /overview", network::overview, "What is wrong now, and how much there is"),
        Op::new("status", "GET /status", network::status, "All that `waypost status` says. For the provider"),
        Op::new("list_nodes", "GET /nodes", network::nodes, "The nodes, and how far each is. For the provider"),
        Op::change("forget_node", "DELETE /nodes/{node}", network::forget, "Forget a node that is gone")
            .done("Forgotten.", AsCommand(audit::network::forget)),
        Op::new("list_sites", "GET /sites", network::sites, "Sites, with what each has been sent"),
        Op::new("history", "GET /history", figures::history, "One metric over time"),
        Op::new("list_events", "GET /events", figures::events, "Changes of state, the newest first"),
        Op::new("list_services", "GET /services", network::services, "Services, those in trouble first"),
        Op::new("get_service", "GET /services/{service}", network::service, "A service's servers and their signals"),
        Op::new("explain", "GET /services/{service}/explain", network::explain, "The steering steps for one client"),
        Op::change("drain", "POST /drain", drains::drain, "Take a server or a site out of answers, now or at a time")
            .done("Drained.", AsCommand(audit::network::drain)),
        Op::change("undrain", "POST /undrain", drains::undrain, "Put it back, and cancel what is scheduled")
            .done("Undrained.", AsCommand(audit::network::undrain)),
        Op::new("list_drains", "GET /drains", drains::list, "The drains that have a start, an end or a reason"),
        Op::change("shift", "POST /shift", shifts::start, "Move a share of answers to a server, step by step")
            .done("The shift has begun.", AsCommand(audit::network::shift)),
        Op::change("cancel_shift", "POST /shift/cancel", shifts::cancel, "Let the service's weights decide again")
            .done("The shift is cancelled.", AsCommand(audit::network::cancel_shift)),
        Op::new("list_shifts", "GET /shifts", shifts::list, "Shifts, and those that have gone back in the last day"),

        Op::new("list_pools", "GET /pools", pools::list, "Pools, and how many members each has"),
        Op::new("get_pool", "GET /pools/{pool}", pools::get, "A pool's members: written, registered and discovered"),
        Op::change("register_server", "PUT /pools/{pool}/servers/{server}", pools::register, "Register a server, or renew it")
            .done("Registered.", Batched(pools::describe_registration)),
        Op::change("deregister_server", "DELETE /pools/{pool}/servers/{server}", pools::deregister, "Remove a registered server")
            .done("Removed.", Batched(pools::describe_removal)),
        Op::change("drain_member", "POST /pools/{pool}/servers/{server}/drain", pool_drains::drain, "Drain it in the pool's services")
            .done("Drained.", Before(pool_drains::describe_drain)),
        Op::change("undrain_member", "POST /pools/{pool}/servers/{server}/undrain", pool_drains::undrain, "Put it back in those")
            .done("Undrained.", Before(pool_drains::describe_undrain)),

        Op::new("list_hosts", "GET /hosts", delivery::hosts, "The hosts that edges serve, with their figures"),
        Op::new("get_host", "GET /hosts/{host}", delivery::host, "One host, site by site"),
        Op::new("access_log", "GET /access-log", delivery::log, "The end of the edges' access logs, as text"),
        Op::new("list_live_events", "GET /live-events", delivery::live_events, "Live events. They are set in the plan"),
        Op::change("purge", "POST /purge", delivery::purge, "Drop a URL or a prefix from every edge")
            .done("Purged.", AsCommand(audit::network::purge)),
        Op::change("prefill", "POST /prefills", prefills::start, "Start to fetch a URL into every edge")
            .done("The prefill has started.", AsCommand(audit::network::prefill)),
        Op::new("list_prefills", "GET /prefills", prefills::list, "The latest prefills, and how far they are"),
        Op::new("list_versions", "GET /published", published::versions, "The kept versions of published folders"),
        Op::new("list_files", "GET /published/files", published::files, "The published files that are served"),
        Op::change("publish", "POST /published", published::publish, "Add files to a folder, or replace it")
            .done("Published.", AsCommand(audit::network::publish)),
        Op::change("unpublish", "POST /published/remove", published::remove, "Make a version without a file or folder")
            .done("Removed. The version before still has it.", AsCommand(audit::network::unpublish)),
        Op::change("serve_version", "POST /published/rollback", published::roll_back, "Serve a kept version")
            .done("That version is served.", AsCommand(audit::network::serve_version)),
        Op::new("check_page", "POST /page-check", page_check::check, "Load a page and its parts from some sites"),

        Op::new("traffic", "GET /traffic", traffic::report, "Kinds of lookup, and their causes. For the provider"),
        Op::new("traffic_tree", "GET /traffic/tree", traffic::tree, "One level of the tree of domains or clients"),
        Op::new("list_queries", "GET /traffic/queries", traffic::queries, "The latest lookups, the newest first"),
        Op::new("resolver", "GET /resolver", traffic::resolver, "The resolver's classes and cache. For the provider"),
        Op::new("ranking", "GET /ranking", audiences::ranking, "Domains by audience, with advertising values"),
        Op::new("domain_ranking", "GET /ranking/{domain}", audiences::domain, "One domain's place, day by day"),
        Op::new("census", "GET /census", audiences::census, "Audiences from census logs. For the provider"),

        Op::new("list_entries", "GET /plan", plan::entries, "The plan's entries, such as zones and services"),
        Op::new("get_entry", "GET /plan/{kind}/{name}", plan::entry, "One of them"),
        Op::new("review_change", "POST /plan/review", crate::editing::review, "A change's diff and replay"),
        Op::change("apply_change", "POST /revisions", plan::apply, "Make a change live, as a revision")
            .done("The change is live.", After(audit::network::live)),
        Op::new("list_revisions", "GET /revisions", plan::revisions, "Revisions, the newest first"),
        Op::new("get_revision", "GET /revisions/{number}", plan::revision, "One revision, with its diff"),
        Op::new("review_rollback", "GET /revisions/{number}/rollback", plan::review_rollback, "What a rollback does"),
        Op::change("roll_back", "POST /revisions/{number}/rollback", plan::roll_back, "Put back what a revision changed")
            .done("Rolled back.", After(audit::network::live)),

        Op::new("list_accounts", "GET /accounts", accounts::list, "Customers' accounts, the pending ones first"),
        Op::change("create_account", "POST /accounts", accounts::create, "Open an account")
            .done("The account is open.", After(audit::accounts::create)),
        Op::new("get_account", "GET /accounts/{account}", accounts::get, "One account"),
        Op::change("set_details", "PUT /accounts/{account}/details", accounts::set_details, "Replace its own details")
            .done("Saved.", Before(audit::accounts::set_details)),
        Op::change("set_terms", "PUT /accounts/{account}/terms", accounts::set_terms, "Replace its terms, or approve it")
            .done("Saved.", Before(audit::accounts::set_terms)),
        Op::change("reject_account", "DELETE /accounts/{account}", accounts::reject, "Remove a pending account")
            .done("Rejected.", Before(audit::accounts::reject)),
        Op::new("list_users", "GET /users", logins::users, "Who can log in"),
        Op::change("invite", "POST /users", logins::invite, "Make a link that sets a new or known user's password")
            .done("Invited.", Before(audit::logins::invite)),
        Op::change("set_role", "PUT /users/{user}/role", logins::set_role, "Change a user's role")
            .done("The role is changed.", Before(audit::logins::set_role)),
        Op::change("remove_user", "DELETE /users/{user}", logins::remove_user, "Remove a user, their tokens and links")
            .done("Removed.", Before(audit::logins::remove_user)),
        Op::change("set_password", "PUT /password", logins::set_password, "Change the caller's password")
            .done("The password is changed.", Before(audit::logins::set_password)),
        Op::new("list_links", "GET /links", links::links, "The password links that are open"),
        Op::change("cancel_link", "DELETE /links/{link}", links::cancel, "Cancel a password link")
            .done("The link is cancelled.", Before(audit::logins::cancel_link)),
        Op::new("list_tokens", "GET /tokens", tokens::tokens, "API tokens"),
        Op::change("create_token", "POST /tokens", tokens::create, "Make a token. It is shown only this once")
            .done("The token is made.", After(audit::logins::create_token)),
        Op::change("revoke_token", "DELETE /tokens/{token}", tokens::revoke, "Revoke a token")
            .done("Revoked.", Before(audit::logins::revoke_token)),
        Op::new("list_audit", "GET /audit", audit::entries, "Who did what, the newest first"),

        Op::new("list_price_lists", "GET /price-lists", billing::price_lists, "Price lists; for a customer, their own"),
        Op::change("set_price_list", "PUT /price-lists/{name}", billing::set_price_list, "Add or replace one")
            .done("Saved.", Before(audit::accounts::set_price_list)),
        Op::change("remove_price_list", "DELETE /price-lists/{name}", billing::remove_price_list, "Remove an unused one")
            .done("Removed.", Before(audit::accounts::remove_price_list)),
        Op::new("get_draft", "GET /accounts/{account}/draft", billing::draft, "What is not billed yet, priced"),
        Op::change("invoice_now", "POST /accounts/{account}/invoices", billing::invoice_now, "Bill all until now")
            .done("The invoice is made.", After(audit::accounts::invoice_now)),
        Op::new("list_invoices", "GET /invoices", billing::invoices, "Invoices, the newest first"),
        Op::new("get_invoice", "GET /invoices/{number}", billing::invoice, "One invoice"),
        Op::change("mark_paid", "POST /invoices/{number}/payment", billing::mark_paid, "Mark it paid. Safe to repeat")
            .done("Marked as paid.", Before(audit::accounts::mark_paid)),
        Op::change("send_invoice", "POST /invoices/{number}/mail", billing::send, "Mail it again")
            .done("It will be sent.", Before(audit::accounts::send_invoice)),
    ]
}
