from jaxdiag._report.summary import summary_table as table
